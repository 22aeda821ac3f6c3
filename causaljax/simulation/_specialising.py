"""Fitting a method to one setting: the parameters that it names, and any drawn matrices."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import Terms, parse
from causaljax.models._model import Model
from causaljax.models._own_code import OwnCode, further_parameters
from causaljax.models._specification import Specification
from causaljax.models._user_model import UserModel, as_model
from causaljax.replicates._scenario import DrawnMatrices
from causaljax.replicates._uncompiled import Uncompiled

_OFFERED = ("estimand", "key", "rng")  # to a function, by the study itself


def is_function(method: object) -> bool:
    return callable(method) and not isinstance(method, Model)


def open_parameters(method: Any) -> list[tuple[str, bool]]:
    """List the parameters of a method's own functions, each with whether it lacks a default."""
    if is_function(method):
        return [p for p in further_parameters(method, 1).items() if p[0] not in _OFFERED]
    parameters: list[tuple[str, bool]] = []

    def note(part: Specification) -> Specification:
        if isinstance(part, OwnCode):
            parameters.extend(part._open_parameters.items())
        return part

    _mapped(method, note)
    return parameters


def with_parameters(method: Any, values: Mapping[str, Any], of_methods: Collection[str]) -> Any:
    """Give a method's functions the `values` that they name.

    A parameter that has a default keeps it, unless it is among those `of_methods` alone.
    """

    def given(parameters: Mapping[str, bool]) -> dict[str, Any]:
        wanted = (name for name, needed in parameters.items() if needed or name in of_methods)
        return {name: values[name] for name in wanted if name in values}

    def bound(part: Specification) -> Specification:
        if isinstance(part, OwnCode) and (own := given(part._open_parameters)):
            return dataclasses.replace(part, _settings=tuple(own.items()))
        return part

    if not is_function(method):
        return _mapped(method, bound)
    if not (own := given(dict(open_parameters(method)))):
        return method
    if isinstance(method, Uncompiled):
        return Uncompiled(partial(method.function, **own))
    return partial(method, **own)


def with_matrices(method: Any, matrices: DrawnMatrices) -> Any:
    """Write out, in all of a method's terms, the columns that each drawn matrix stands for."""

    def expanded(part: Any) -> Any:
        if isinstance(part, UserModel):
            return dataclasses.replace(part, _terms=_in_columns(part.terms, matrices))
        changes = {}
        for each in dataclasses.fields(part):
            holds_terms = each.type in (Terms, Terms | None) or each.name == "outcome_model"
            if holds_terms and isinstance(terms := getattr(part, each.name), str | tuple):
                changes[each.name] = _in_columns(terms, matrices)
        return dataclasses.replace(part, **changes)

    return _mapped(method, expanded) if matrices else method


def _in_columns(terms: Terms, matrices: DrawnMatrices) -> Terms:
    parsed = parse(terms)
    if not any(Factor(name) in parsed.factors for name in matrices):
        return terms
    if not isinstance(terms, str):
        return tuple(column for name in terms for column in matrices.get(str(name), [name]))

    def text(factor: Factor) -> str:
        if factor.is_code:
            return f"{{{factor}}}"
        names = matrices.get(factor.source, [factor.source])
        return f"({' + '.join(f'`{name}`' for name in names)})"

    products = (":".join(map(text, product)) for product in parsed.products)
    return " + ".join([str(int(parsed.intercept)), *products])


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a change to every specification within a method, from the innermost out."""
    if isinstance(value, list | tuple):
        members = [_mapped(member, change) for member in value]
        is_same = all(new is old for new, old in zip(members, value, strict=True))
        return value if is_same else tuple(members)
    if isinstance(value, Model):
        value = as_model(value, "A model")
    if not (isinstance(value, Specification) and dataclasses.is_dataclass(value)):
        return value
    changes = {}
    for each in () if isinstance(value, UserModel) else dataclasses.fields(value):
        if each.init and (new := _mapped(old := getattr(value, each.name), change)) is not old:
            changes[each.name] = new
    return change(dataclasses.replace(value, **changes) if changes else value)
