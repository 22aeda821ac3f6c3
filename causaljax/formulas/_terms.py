"""Terms, given as a formula or a list of names, parsed into products of factors."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Annotated, Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from causaljax._errors import DataError
from causaljax.formulas._factors import Factor

Terms = str | Sequence[Hashable]
ColumnName = Annotated[Hashable, "the name of a column"]
MAX_COLUMNS = 2000
_MAX_EXPANSION = 50_000  # products that the parser may form before it removes the repeats


def names_columns(field: dataclasses.Field[object]) -> bool:
    """Whether a field of a specification holds terms, or the name of a column."""
    return field.type in (Terms, Terms | None, ColumnName)


class Parsed(NamedTuple):
    """A formula's terms, each a product of factors, and whether it has an intercept."""

    intercept: bool
    products: tuple[tuple[Factor, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for product in self.products for factor in product))


def freeze(terms: Terms, option: str = "terms") -> Terms:
    """Check that the terms can be parsed, and return them in a hashable form."""
    if not isinstance(terms, str):
        if not isinstance(terms, Iterable) or isinstance(terms, set | frozenset):
            raise DataError(
                f"{option} must be a formula such as 'age + sex', or a list of column names, "
                f"not {terms!r}."
            )
        terms = tuple(terms)
        if not all(isinstance(name, Hashable) for name in terms):
            raise DataError(f"{option} must be a flat list of column names, not {list(terms)!r}.")
    parse(terms)
    return terms


@functools.lru_cache(maxsize=256)
def parse(terms: Terms) -> Parsed:
    if isinstance(terms, str):
        parsed = _parse_formula(terms)
    else:
        parsed = Parsed(
            True, tuple((n if isinstance(n, Factor) else Factor(n),) for n in dict.fromkeys(terms))
        )
    if len(parsed.products) > MAX_COLUMNS:
        raise DataError(
            f"The model has {len(parsed.products):,} terms, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer covariates or interactions."
        )
    return parsed


def _parse_formula(text: str) -> Parsed:
    if not text.strip():
        raise DataError("The formula is empty. Name the covariates, or write '1' for none.")
    try:
        if _expansion(DefaultFormulaParser().get_ast(text)) > _MAX_EXPANSION:
            raise DataError(
                f"The formula expands to more than {_MAX_EXPANSION:,} products, and a model is "
                f"limited to {MAX_COLUMNS:,} terms. Lower its powers, or list the interactions."
            )
        formula = Formula(text)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).split("\n")[0]
        raise DataError(
            f"The formula {text[:200]!r} cannot be read: {reason} Put unusual column names in "
            "`backticks`, or give a list of names."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"Give only the right side of a formula, in one part, not {text!r}.")
    products = []
    for term in formula:
        kinds = {factor.expr: factor.eval_method.value for factor in term.factors}
        if "literal" in kinds.values() and len(kinds) > 1:
            raise DataError(f"Write arithmetic inside I(), as in I(2 * age), not as '{term}'.")
        products.append(
            tuple(Factor(e, kind == "python") for e, kind in kinds.items() if kind != "literal")
        )
    return Parsed(() in products, tuple(product for product in products if product))


def _expansion(root: Any) -> float:
    """Bound the number of terms that the parser will form, without forming them."""
    nodes, sizes = [root], dict[int, float]()
    for node in nodes:  # a queue, since a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        parts = [sizes[id(child)] for child in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else None
        if symbol in ("**", "^"):
            if parts[0] == 1:  # in a formula a power means interactions, and one term has none
                raise DataError(
                    f"A power of one term does nothing in a formula. Write I({node.args[0]}**2)."
                )
            power = getattr(node.args[1], "token", "")
            times = int(power) if power.isdigit() else 1
            size = math.inf if times > 64 else parts[0] ** times
        elif symbol == ":":
            size = math.prod(parts)
        else:
            size = max(1, sum(parts)) + (math.prod(parts) if symbol == "*" else 0)
        if size > _MAX_EXPANSION:
            return size
        sizes[id(node)] = size
    return sizes[id(root)]


class Design(NamedTuple):
    """Names a design matrix: the union of some `terms`, and the `role` that the matrix will play.

    "linear" has an intercept column and no redundant columns. "verbatim" keeps redundant columns,
    and "penalised" keeps those that are not constant. "index" and "tree" have no intercept column.
    "score" is one column of probabilities, and "curve" is the design of a marginal model.
    "numbers" is one column as it stands, such as a mediator.
    "labels" has a column for each variable, whose values matter only in being equal or not.
    "balance" has every factor by itself too, with all its levels, as a table of balance does.
    """

    terms: tuple[Terms, ...]
    role: str = "linear"
    exact_width: bool = False  # the number of its columns matters to the fit

    @property
    def takes_zero_columns(self) -> bool:
        """Whether the matrix can be padded with columns of zeros without changing a result."""
        return self.role in ("linear", "penalised", "tree") and not self.exact_width

    @property
    def key(self) -> str:
        return repr(tuple(self))

    @property
    def drops_intercept(self) -> bool:
        """Whether factors are coded as if beside an intercept, which is then left out."""
        return self.role in ("index", "tree") or self.is_given

    @property
    def is_given(self) -> bool:
        """Whether its columns are passed on as they are, and are not covariates."""
        return self.role in ("score", "numbers", "labels")

    @property
    def parsed(self) -> Parsed:
        """The union of all the terms, parsed."""
        parts = [parse(terms) for terms in self.terms]
        products = {frozenset(p): p for part in parts for p in part.products}
        intercept = self.drops_intercept or any(part.intercept for part in parts)
        return Parsed(intercept, tuple(products.values()))
