"""What the pipeline asks of every propensity specification."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from causaljax._errors import DataError, check_keywords
from causaljax.models._terms import Design, Terms
from causaljax.propensity._generalized import DensityFit
from causaljax.propensity._tilts import Estimand

Matrices = Mapping[str, Array]


class Scores(NamedTuple):
    """The fields that every fit has."""

    logit: Array
    score: Array
    status: Array


class Specification:
    """A frozen dataclass whose text is the call that would make it."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        check_keywords(cls.__init__, cls.__name__, options)
        return super().__new__(cls)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _options(self) -> dict[str, Any]:
        """Every argument that differs from its default."""
        fields = [field for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        return {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) != f.default}

    def __repr__(self) -> str:
        first = dataclasses.fields(self)[0]  # type: ignore[arg-type]
        bare = first.name if first.default is dataclasses.MISSING else None
        shown = (
            ("" if name == bare else f"{name}=") + _show(v) for name, v in self._options().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _show(value: Any) -> str:
    """Text that is the same in every process, so that study folders can compare it."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    return str(getattr(value, "__name__", type(value).__name__)) if callable(value) else repr(value)


class Model(Specification, abc.ABC):
    """A propensity model. Its fit is a NamedTuple with at least the fields of `Scores`."""

    _smooth: ClassVar[bool] = True  # the scores have derivatives
    _costly: ClassVar[bool] = False  # a fit takes hundreds of logistic fits

    @property
    @abc.abstractmethod
    def _label(self) -> str:
        """The method's name in a summary."""

    @property
    @abc.abstractmethod
    def _designs(self) -> tuple[Design, ...]:
        """The matrices that the fit needs, the model's own first."""

    @abc.abstractmethod
    def _fit(self, matrices: Matrices, t: Array, weights: Array) -> Any: ...

    @abc.abstractmethod
    def _predict(self, fit: Any, matrices: Matrices) -> Array:
        """The logits of new rows."""

    @property
    def _sandwich_holds(self) -> bool:
        return self._smooth

    @property
    def _own_designs(self) -> tuple[Design, ...]:
        """The matrices that the score is a function of."""
        return self._designs[:1]

    @property
    def _covariates(self) -> tuple[Terms, ...]:
        return tuple(terms for design in self._own_designs for terms in design.terms)

    def _x(self, matrices: Matrices) -> Array:
        return matrices[self._designs[0].key]

    def _for_estimand(self, estimand: Estimand) -> Self:
        """The model with `balance_for=None` filled in. Equal results share one fit."""
        if getattr(self, "balance_for", "") is None:
            return dataclasses.replace(self, balance_for=estimand)  # type: ignore[type-var]
        return self

    def _fit_density(self, matrices: Matrices, t: Array, weights: Array) -> DensityFit:
        raise DataError(
            f"{self!r} is a model for a binary treatment. For a continuous one, use GLM(terms), "
            "or Integrated or ModelAverage of such candidates."
        )
