"""Reading what a user's analysis function returns. What could mean two things is refused."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causaljax._errors import DataError, is_one_number, listing, warn
from causaljax.core._status import Status
from causaljax.inference._imputations import Pooled
from causaljax.inference._jackknife import Jackknife
from causaljax.pipeline._analysis import DEFAULTS
from causaljax.replicates._parts import LIMITS
from causaljax.results._estimate import Estimate
from causaljax.results._labelled import Estimates

RETURNED = ("estimate", "se", "status", *LIMITS)
_ALSO_CALLED = {
    "se": ("se", "stderr", "std_err", "std_error", "standard_error", "bse"),
    "ci_low": ("ci_lower", "conf_low", "lower", "low", "lo", "lcl"),
}
_HOW_TO_RETURN = (
    "An analysis function must return one number, (estimate, se) or (estimate, se, status), where "
    "se is not negative and status is a whole number that is 0 for success. To give an interval or "
    'other numbers, return a dict of numbers, such as {"estimate": estimate, "ci_low": low, '
    '"ci_high": high}. For several estimates, return a dict of any of those, by name.'
)


class Returned(NamedTuple):
    """A function's `numbers` by name, with any `degrees` of freedom of its standard error.

    If the status is known only by its place in a tuple, `third` is that number again.
    """

    numbers: dict[str, Any]
    degrees: Any = None
    third: Any = None

    @property
    def may_be_limits(self) -> bool:
        """Whether the tuple reads better as an estimate and its interval than as a failure."""
        if self.third is None or self.third == 0:
            return False
        return bool(self.numbers["se"] <= self.numbers["estimate"] <= self.third)


def names_in(result: Any) -> tuple[str, ...] | None:
    """Return the names of a result that holds several estimates, or None if it is one."""
    if isinstance(result, Estimates):
        return tuple(map(str, result._labels))
    if not isinstance(result, Mapping) or not result:
        return None
    of_one = {*RETURNED, *(name for names in _ALSO_CALLED.values() for name in names)}
    if all(isinstance(name, str) and name.casefold() not in of_one for name in result):
        return tuple(result)
    return None


def read_returned(method: str, result: Any, level: float) -> Returned:
    """`level` is the study's. A result of the package takes it, unless it has chosen its own."""
    if isinstance(result, Mapping | pd.Series):
        returned = Returned(_without_none(result))
    elif hasattr(result, "estimate"):
        degrees = result.df if isinstance(result, Jackknife | Pooled) else None
        returned = Returned(_by_attribute(result, level), degrees)
    elif isinstance(result, tuple) and hasattr(result, "_fields"):
        returned = Returned(_by_field(method, result))
    else:
        returned = _by_position(result if isinstance(result, tuple) else (result,))
    numbers = returned.numbers
    for name, value in numbers.items():
        if isinstance(value, str) or not (is_one_number(value) and isinstance(name, str)):
            raise misread(method, f"a {type(value).__name__} as {name!r}")
        if np.issubdtype(_type_of(value), np.complexfloating):
            raise misread(method, f"a complex number as {name!r}")
        if np.ma.is_masked(value):  # which NumPy would convert to 0
            numbers[name] = np.nan
        if name in ("se", "status") and _type_of(value) == np.bool_:
            raise misread(method, f"True or False as its {name}")
    if "estimate" not in numbers or ("ci_low" in numbers) != ("ci_high" in numbers):
        names = listing(numbers) or "no numbers that can be read"
        raise misread(method, f"a {type(result).__name__} with {names}")
    return returned


def _without_none(numbers: Any) -> dict[str, Any]:
    return {name: value for name, value in numbers.items() if value is not None}


def _type_of(value: Any) -> Any:
    return getattr(value, "dtype", None) or np.asarray(value).dtype


def _by_attribute(result: Any, level: float) -> dict[str, Any]:
    ci = getattr(result, "ci", None)
    if isinstance(result, Estimate) and result._level == DEFAULTS["level"] != level:
        ci = result._interval_at(level)
    is_pair = isinstance(ci, tuple | list) or getattr(ci, "shape", None) == (2,)
    numbers = dict(zip(LIMITS, ci, strict=False)) if is_pair and ci is not None else {}
    numbers |= {name: getattr(result, name, None) for name in RETURNED if name not in numbers}
    for name in getattr(result, "_fields", ()):  # recorded, for `check_returned` to warn of
        if any(name.casefold() in others for others in _ALSO_CALLED.values()):
            numbers[name] = getattr(result, name)
    return _without_none(numbers)


def _by_field(method: str, result: Any) -> dict[str, Any]:
    """The first field is the estimate, whatever it is called. The others must say what they are."""
    first, *others = result._fields
    numbers = {"estimate": result[0]}
    for name in others:
        is_se = name.casefold() in (*_ALSO_CALLED["se"], f"{first}_se", f"se_{first}")
        if not (is_se or name in RETURNED):
            raise misread(method, f"a {type(result).__name__} with the field {name!r}")
        numbers["se" if is_se else name] = getattr(result, name)
    return _without_none(numbers)


def _by_position(values: tuple[Any, ...]) -> Returned:
    if len(values) > 3:
        return Returned({})
    numbers = dict(zip(RETURNED, values, strict=False))
    if "se" in numbers and numbers["se"] is None:
        del numbers["se"]
    status = numbers.get("status")
    is_a_fits = isinstance(status, Status) or getattr(status, "dtype", None) == np.int32
    return Returned(numbers, third=None if is_a_fits or "se" not in numbers else status)


def misread(method: str, what: str) -> DataError:
    return DataError(f"The method {method!r} returned {what}. {_HOW_TO_RETURN}")


def check_returned(method: str, names: Collection[str]) -> None:
    """Warn of a number that was probably meant as the standard error or a confidence limit."""
    for meant, others in _ALSO_CALLED.items():
        if meant not in names and (near := [n for n in names if n.casefold() in others]):
            warn(
                f"The method {method!r} returns {near[0]!r}, which is only recorded. Coverage is "
                "measured from numbers named 'se', or 'ci_low' and 'ci_high'."
            )
