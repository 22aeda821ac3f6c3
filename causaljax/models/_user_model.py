"""Accepting whatever a user gives as a propensity model, a subclass of `Model` included."""

import enum
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._errors import DataError
from causaljax.core._certainty import finite
from causaljax.core._inputs import arm_members, arms_status
from causaljax.core._status import Status, first_failure, nan_unless_ok, require
from causaljax.core._tilts import Estimand, target_height, tilt_of
from causaljax.explanations._evidence import Evidence
from causaljax.formulas._terms import Design, Terms, freeze
from causaljax.models._cox import Cox
from causaljax.models._facts import Facts
from causaljax.models._model import Model, Scores
from causaljax.models._own_code import OwnCode
from causaljax.models._specification import show
from causaljax.models._supplied import Supplied
from causaljax.models._treatment import ScoreModel


class Weighs(enum.Enum):
    """Where the weights of a user's model come from."""

    BY_SCORE = enum.auto()
    BESIDE_A_SCORE = enum.auto()
    ALONE = enum.auto()


class OwnWeights(NamedTuple):
    """A user's balancing weights, as the `factor` that multiplies those of the `logit`."""

    logit: Array
    status: Array
    coef: Any
    weights: Array
    factor: Array

    @property
    def score(self) -> Array:
        return jax.nn.sigmoid(self.logit)


@dataclass(frozen=True, repr=False, eq=False)
class UserModel(OwnCode, ScoreModel):
    """Wraps a user's subclass of `Model`, so that the subclass needs none of the private members.

    The user's object may be mutable and unhashable, so it is compared by identity. What it
    `_weighs` by, and any `_roughness` that denies it a sandwich, are found by trying it on the
    data.
    """

    model: Model
    _: KW_ONLY
    _terms: Terms | None = None  # in the place of the model's own
    _estimand: Estimand = "ATE"
    _weighs: Weighs = Weighs.BY_SCORE
    _roughness: str = ""

    _leading = ("x", "t", "weights")
    _offered = ("estimand",)

    def __post_init__(self) -> None:
        if not hasattr(self.model, "terms"):
            raise DataError(f"{self._label} has no terms. Call super().__init__(terms) in it.")
        self._set("terms", freeze(self.model.terms) if self._terms is None else self._terms)
        self._set("smooth", bool(self.model.smooth) and not self._roughness)

    def _identity(self) -> tuple[Any, ...]:
        """Estimands that make no difference to it share one fit."""
        matters = self._weighs is not Weighs.BY_SCORE or self._asks_for("estimand")
        own = self.terms, self._settings, self._weighs, self._roughness
        return id(self.model), *own, self._estimand if matters else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserModel) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity()[1:])  # which must outlast pickling

    @property
    def _function(self) -> Callable[..., Any]:
        return self.model.fit

    @property
    def _function_name(self) -> str:
        return f"{self._label}.fit"

    @property
    def _own_facts(self) -> Facts:
        has_own, is_alone = self._weighs is not Weighs.BY_SCORE, self._weighs is Weighs.ALONE
        return Facts(user_code=True, has_factor=has_own, scoreless=is_alone)

    def _for_estimand(self, estimand: Estimand) -> Self:
        return replace(self, _estimand=estimand)

    def __repr__(self) -> str:
        plain = (str, numbers.Number, tuple, list, type(None))
        shown = (
            f"{name}={show(value) if isinstance(value, plain) else type(value).__name__}"
            for name, value in vars(self.model).items()
        )
        return f"{self._label}({', '.join(shown)})"

    @property
    def _label(self) -> str:
        return type(self.model).__name__

    @property
    def _designs(self) -> tuple[Design, ...]:
        return (Design((self.terms,)),)

    def _returned(self, x: Array, t: Array, weights: Array) -> tuple[Scores, Weighs]:
        named = {"estimand": self._estimand} if self._asks_for("estimand") else {}
        fit = self._call(x, t, weights, **named)
        logit, own = getattr(fit, "logit", None), fit.weights if isinstance(fit, Scores) else None
        shapes = {np.shape(each) for each in (logit, own) if each is not None}
        if shapes != {t.shape} or np.shape(getattr(fit, "status", [])) != ():
            raise DataError(
                f"{self._label}.fit must return cj.Scores(logit, status), with one logit for each "
                f"of the {len(t):,} rows and one status. In the place of the logits it may give "
                "a weight for each row, as weights=."
            )
        weighs = Weighs.ALONE if logit is None else Weighs.BESIDE_A_SCORE
        scores = Scores(logit, fit.status, getattr(fit, "coef", None), own)
        return scores, Weighs.BY_SCORE if own is None else weighs

    def fit(self, x: Array, t: Array, weights: Array) -> Scores | OwnWeights:
        fit, weighs = self._returned(x, t, weights)
        if weighs is not self._weighs:
            raise DataError(
                f"{self._label} returns balancing weights, and this needs a propensity score. The "
                "weights serve as the propensity model of estimate, arm_means and survival."
            )
        logit = jnp.zeros_like(t) if fit.logit is None else jnp.asarray(fit.logit, t.dtype)
        status = first_failure(
            arms_status(t, weights),
            jnp.asarray(fit.status, jnp.int32),
            require(~jnp.any(jnp.isnan(logit) & (weights > 0)), Status.NOT_FINITE),
        )
        if fit.weights is None:
            return Scores(nan_unless_ok(logit, status), status, fit.coef)
        own, logit = jnp.where(weights > 0, fit.weights, 0).astype(t.dtype), finite(logit)
        totals = arm_members(t, 2) @ (weights * own)
        status = first_failure(
            status,
            require(jnp.isfinite(totals).all(), Status.NOT_FINITE),
            require((totals > 0).all(), Status.EMPTY_ARM),
        )
        # Each arm's weights then sum to the size of the target population, as a score's about do.
        size = weights @ target_height(logit, t, self._estimand)
        usual = tilt_of(self._estimand).weight(logit, t)
        factor = own * size / jnp.where(t == 1, totals[1], totals[0]) / usual
        return OwnWeights(nan_unless_ok(logit, status), status, fit.coef, own, factor)

    def predict(self, fit: Any, x: Array) -> Array:
        return self.model.predict(fit, x)

    def _coef_labels(self, names: list[str], fit: Any) -> tuple[list[str] | None, list[str] | None]:
        return names if [np.shape(leaf) for leaf in jax.tree.leaves(fit.coef)] == [
            (len(names),)
        ] else None, None

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        if int(fit.status) not in set(Status):
            return f"The {self._label} fit failed with its own status {int(fit.status)}."
        return super()._failure(fit, evidence)


def as_model(value: Any, option: str) -> ScoreModel:
    if isinstance(value, Model):
        return value if isinstance(value, ScoreModel) else UserModel(value)
    if isinstance(value, str | int):
        return Supplied(value)
    if isinstance(value, Cox):
        raise DataError(f"{option} cannot be a Cox model, which is of a time. Use cj.GLM.")
    raise DataError(
        f"{option} must be a specification such as cj.GLM('age + sex'), or the name of a column "
        f"of scores, not a {type(value).__name__}."
    )
