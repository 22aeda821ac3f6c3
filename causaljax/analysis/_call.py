"""How the arguments of a data-frame function become an `Analysis`."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

from causaljax._errors import DataError, check_choice, recording
from causaljax._runtime import in_float64
from causaljax.pipeline import (
    DEFAULTS,
    VARIANCES,
    Analysis,
    as_analysis,
    check_estimator,
    document_options,
    refuse_options,
)

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_COLUMNS = """
    data: A pandas or polars data frame.
    treatment: The name of the treatment's column.
    outcome: The name of the outcome's column.
    propensity: A specification such as `CBPS("age + sex")`, the name of a column of scores, or an
        `Analysis`, which brings options of its own.
"""


class _Call(NamedTuple):
    name: str
    parameters: Collection[str]
    options: dict[str, Any]  # only those that the caller gave, which a function's body cannot tell


_CALL: ContextVar[_Call] = ContextVar("call")


def frame_function(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make a function run in float64, and record its call and its warnings for a report.

    The function reads its options through `requested`. Their entries in its docstring are copied
    from that of `Analysis`.
    """
    parameters = inspect.signature(function).parameters

    @functools.wraps(function)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        given = dict(zip(parameters, args, strict=False)) | kwargs
        if unknown := [name for name in kwargs if name not in parameters]:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        texts = {name: _text(value) for name, value in given.items() if name != "data"}
        lines = (f"    {n}={t},\n" for n, t in texts.items() if t != _text(parameters[n].default))
        options = {name: value for name, value in given.items() if name in DEFAULTS}
        token = _CALL.set(_Call(function.__name__, parameters, options))
        try:
            with recording(f"cj.{function.__name__}(\n    data,\n{''.join(lines)})"):
                return function(*args, **kwargs)
        finally:
            _CALL.reset(token)

    return in_float64(document_options(recorded, _COLUMNS))


def _text(value: Any) -> str:
    return getattr(value, "__name__", repr(value)) if inspect.isfunction(value) else repr(value)


def requested(method: Any, *, name: str = "propensity", also: Collection[str] = ()) -> Analysis:
    """Join one propensity model, or one `Analysis`, with the options of the current call.

    The `Analysis` may set only options that the function has, and those named in `also`.
    """
    return _single(requested_steps([method], name=name, also=also))


def requested_steps(
    methods: Sequence[Any], *, name: str = "propensity", also: Collection[str] = ()
) -> Analysis:
    """Do what `requested` does, with a model for each treatment of a sequence."""
    return _checked(Analysis(as_analysis(methods, name), **_CALL.get().options), also)


def requested_beside_others(method: Any, name: str) -> Analysis:
    """Do what `requested` does for one of several methods, whose own options win."""
    own, options = as_analysis([method], name), _CALL.get().options
    shared = Analysis(own._models, **options)
    return _single(_checked(own._completed(shared._given), ()))


def _single(analysis: Analysis) -> Analysis:
    if len(analysis._models) != 1:
        raise DataError(
            f"cj.{_CALL.get().name} takes one propensity model, and this Analysis has "
            f"{len(analysis._models)}. A sequence of treatments needs cj.marginal_model."
        )
    return analysis


def _checked(analysis: Analysis, also: Collection[str]) -> Analysis:
    call, analysis = _CALL.get(), analysis._completed()
    absent = [name for name in DEFAULTS if name not in call.parameters and name not in also]
    refuse_options(analysis, absent, f"cj.{call.name}")
    if "variance" in call.parameters:  # only a study can do without one
        check_choice("variance", analysis.variance, VARIANCES)
        check_estimator(analysis.estimator, in_study=False)
    return analysis
