"""The specification of cross-fitted scores and outcome models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from causaljax._errors import DataError
from causaljax._runtime import root_key
from causaljax.core import Estimand, Status, has_run_off
from causaljax.learners import (
    DEFAULT_LEARNERS,
    Combined,
    Defaults,
    Runner,
    Task,
    check_folds,
    check_named,
    cross_fit,
    deal_folds,
)
from causaljax.models._borrowed import Borrowed, is_classifier, is_estimator
from causaljax.models._data import Data, Matrices, first_rows
from causaljax.models._learners import OfOutcomes, OfScores
from causaljax.models._model import Model, Scores
from causaljax.models._outside import as_model
from causaljax.models._terms import Design, Terms, freeze, parse
from causaljax.models._treatment import ScoreModel, TreatmentModel
from causaljax.propensity import _as_scores


@dataclass(frozen=True, repr=False)
class Held(ScoreModel):
    """Stands for a `CrossFit` whose predictions are in the data already."""

    _cross_fitted = True
    _label = "cross-fitted"
    _designs = ()

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        raise TypeError("There is nothing left to fit.")

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> Scores:
        assert data.learned is not None
        assert data.learned.logit is not None
        return Scores(data.learned.logit, data.learned.status)

    def _unpadded(self, fit: Any, data: Data) -> Any:
        return first_rows(fit, len(data.t))

    def _designs_of(self, of_outcome: bool) -> tuple[Design, ...]:
        return ()


@dataclass(frozen=True, repr=False)
class CrossFit(Held):
    """Scores, or an outcome model, that predict each of the `folds` from the others.

    The `learners`' predictions are combined by the integrated method, on the simplex. They are by
    default "splines", "trees" and "splines_then_trees", which need no tuning. A learner may also be
    a specification such as `GLM(terms)`, or outside `simulate` a scikit-learn estimator. The folds
    come from the analysis's `seed`. As `propensity`, it is the default `outcome_model` too.
    """

    terms: Terms
    learners: Sequence[Any] | None = None
    folds: int = 5

    _costly = True

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if not parse(self.terms).products:
            raise DataError("CrossFit needs at least one covariate.")
        check_folds(self.folds)
        if self.learners is not None:
            listed = self.learners if isinstance(self.learners, list | tuple) else [self.learners]
            self._set("learners", tuple(map(_as_learner, listed)))
            if self._named or not self.learners:
                check_named(self._named)

    @property
    def _named(self) -> tuple[str, ...]:
        listed = DEFAULT_LEARNERS if self.learners is None else self.learners
        return tuple(learner for learner in listed if isinstance(learner, str))

    @property
    def _specified(self) -> list[ScoreModel]:
        return [learner for learner in self.learners or () if isinstance(learner, ScoreModel)]

    @property
    def _estimators(self) -> list[Any]:
        return [each for each in self.learners or () if not isinstance(each, str | ScoreModel)]

    @property
    def _designs(self) -> tuple[Design, ...]:  # type: ignore[override]
        return self._designs_of(of_outcome=False)

    def _designs_of(self, of_outcome: bool) -> tuple[Design, ...]:
        wrapped = (OfOutcomes(m, "") if of_outcome else OfScores(m) for m in self._specified)
        return (Design((self.terms,), "tree"), *(d for each in wrapped for d in each.designs))

    @property
    def _own_designs(self) -> tuple[Design, ...]:
        return self._designs

    @property
    def _exact_designs(self) -> tuple[Design, ...]:
        return tuple(design for model in self._specified for design in model._exact_designs)

    @property
    def _has_user_code(self) -> bool:
        return bool(self._estimators) or any(model._has_user_code for model in self._specified)

    @property
    def _held(self) -> Held:
        return Held()

    def _for_estimand(self, estimand: Estimand) -> Self:
        if not self._specified:
            return self
        each = (
            m._for_estimand(estimand) if isinstance(m, ScoreModel) else m
            for m in self.learners or ()
        )
        return replace(self, learners=tuple(each))

    def _learners(self, matrices: Matrices, family: str, of_outcome: bool) -> list[tuple[Any, Any]]:
        """Each with its x."""
        x = matrices.get(self._designs[0].key)
        found: list[tuple[Any, Any]] = []
        if self._named:
            found.append((Defaults(self._named, family, of_outcome), x))
        for model in self._specified:
            own = OfOutcomes(model, family) if of_outcome else OfScores(model)
            found.append((own, [matrices.get(design.key) for design in own.designs]))
        # Classifiers serve a 0/1 response, and regressors any other, or one with no classifier.
        classify = family == "binomial" and any(map(is_classifier, self._estimators))
        found += [
            (Borrowed(e, family), x) for e in self._estimators if is_classifier(e) == classify
        ]
        if not found:
            raise DataError(
                "Every learner is a classifier, and the outcome is not 0/1. Add a regressor to "
                "learners, or give outcome_model a CrossFit of its own."
            )
        return found

    def _learner_names(self, family: str, of_outcome: bool) -> list[str]:
        names = [n for learner, _ in self._learners({}, family, of_outcome) for n in learner.names]
        return [
            f"{n} {names[: k + 1].count(n)}" if names.count(n) > 1 else n
            for k, n in enumerate(names)
        ]

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        return self._for_estimand("ATE")

    def _learn(
        self, data: Data, key: Array, run: Runner, task: Task, family: str, arms: int = 2
    ) -> Combined:
        """The task's weights mark the rows to learn from. Each fold gets its share of each arm."""
        of_outcome, kinds = task.t is not None, data.t
        designs = () if data.sampling.cluster is None else self._designs_of(of_outcome)
        xs = [data.matrices[design.key] for design in designs]
        if data.observed is not None:
            kinds, arms = data.t + arms * (1 - data.observed), 2 * arms
        shares, weights = run.call(
            _Deal(self.folds, arms), key, kinds, data.weights, data.sampling, xs
        )
        task = task._replace(weights=weights * task.weights)
        learners = self._learners(data.matrices, family, of_outcome)
        return cross_fit(learners, task, family, shares, run)

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        """With the folds of seed 0."""
        xs = x if len(self._designs) > 1 else [x]
        data = Data({d.key: m for d, m in zip(self._designs, xs, strict=True)}, t, t, weights)
        return _as_scores(
            self._learn(data, root_key(0), Runner(), Task(t, weights > 0), "binomial")
        )

    def _predict_by(self, run: Runner, found: Combined, matrices: Matrices) -> Array:
        pairs = zip(self._learners(matrices, "binomial", False), found.fits, strict=True)
        logits = [run.call(one.predict, prepared, x, fits) for (one, x), (prepared, fits) in pairs]
        return run.call(_combine_new, logits, found.spans, found.shares)

    def _explain(self, found: Combined, family: str, of_outcome: bool) -> str:
        what = "the outcome" if of_outcome else "the scores"
        for name, status in zip(
            self._learner_names(family, of_outcome), found.statuses, strict=True
        ):
            if status:
                return (
                    f"The learner {name!r} cannot fit {what} without one of the folds: "
                    f"{Status(int(status)).message}. Simplify it, or leave it out of learners."
                )
        return f"Cross-fitting {what} failed: {Status(int(found.status)).message}."

    def _remark(self, fit: Any, independent: bool) -> str:
        shares = share_text(self._learner_names("binomial", False), fit.shares)
        return f", {self.folds} folds: {shares}"

    def _advice(self, fit: Any) -> str | None:
        if not (count := int(fit.combined.contradicted) if hasattr(fit, "combined") else 0):
            return None
        return (
            f"For {count:,} rows a learner gave no chance to the arm that they are in. Its most "
            "extreme other score stands in there. Use smoother learners, or merge rare levels."
        )


def share_text(names: Sequence[str], shares: Any) -> str:
    pairs = sorted(zip(names, shares, strict=True), key=lambda pair: -pair[1])
    return ", ".join(f"{name} {share:.0%}" for name, share in pairs if share >= 0.005)


def _as_learner(value: Any) -> Any:
    if isinstance(value, Model) and not isinstance(value, Held):
        return as_model(value, "A learner")
    if isinstance(value, str):
        return value
    if not is_estimator(value):
        raise DataError(
            f"A learner is one of {DEFAULT_LEARNERS}, a specification such as cj.GLM('age'), or a "
            f"scikit-learn estimator such as RandomForestRegressor(), not {value!r}."
        )
    if is_classifier(value) and not hasattr(value, "predict_proba"):
        raise DataError(f"The classifier {value!r} gives no probabilities. Use one that does.")
    return value


@dataclass(frozen=True)
class _Deal:
    """The rows' shares in the folds, and weights that sum to the rows' effective number."""

    folds: int
    arms: int

    def __call__(
        self, key: Array, t: Array, weights: Array, sampling: Any, xs: list[Array]
    ) -> tuple[Array, Array]:
        shares = deal_folds(
            key, t, weights, self.folds, sampling.cluster, sampling.frequency, xs, self.arms
        )
        copies = 1 if sampling.frequency is None else jnp.maximum(sampling.frequency[: len(t)], 1)
        return shares, weights * (weights.sum() / jnp.sum(weights**2 / copies))


def _combine_new(logits: list[Array], spans: Array, shares: Array) -> Array:
    given = jnp.concatenate(logits)[:, 0]
    return shares @ jnp.where(
        has_run_off(given), jnp.clip(given, spans[:, :1], spans[:, 1:]), given
    )
