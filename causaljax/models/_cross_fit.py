"""The specification of cross-fitted scores and outcome models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from causaljax._data import Data, Matrices
from causaljax._errors import DataError, check_count
from causaljax._runtime import root_key
from causaljax.core._certainty import has_run_off
from causaljax.core._padding import first_rows
from causaljax.core._status import Status
from causaljax.core._tilts import Estimand
from causaljax.devices._costs import CROSS_FITTING
from causaljax.formulas._terms import Design, Terms, freeze, parse
from causaljax.inference._sampling import Sampling
from causaljax.learners._cross_fitting import (
    Combined,
    FoldRunner,
    LearningTask,
    cross_fit,
    effective_weights,
)
from causaljax.learners._defaults import DEFAULT_LEARNERS, Defaults, check_named
from causaljax.learners._folds import check_folds, deal_folds
from causaljax.models._facts import Facts
from causaljax.models._model import Model, Scores
from causaljax.models._model_learners import OutcomeLearner, ScoreLearner
from causaljax.models._own_learner import FunctionLearner, Learner
from causaljax.models._sklearn import (
    SklearnLearner,
    is_classifier,
    is_estimator,
    names_its_columns,
    offers,
)
from causaljax.models._statistic import Statistic
from causaljax.models._treatment import ScoreModel, TreatmentModel
from causaljax.models._user_model import as_model
from causaljax.propensity._cross_fit import as_scores

_MOST_REPEATS = 1000


@dataclass(frozen=True, repr=False)
class Predicted(ScoreModel):
    """Takes the place of a `CrossFit` once its predictions have been put into the data."""

    _own_facts = Facts(cross_fitted=True)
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
class CrossFit(Predicted):
    """Propensity scores, or an outcome model, from learners that predict each fold from the others.

    The learners' predictions are combined by the integrated method, with weights that are positive
    and sum to one. The folds come from the analysis's `seed`. A `CrossFit` that is the propensity
    model is also the default `outcome_model`.

    Args:
        terms: The covariates, as the right side of a formula or a list of column names.
        learners: By default "splines", "trees" and "splines_then_trees", which need no tuning. A
            learner may also be a model such as `GLM(terms)`, a JAX function in a `Learner`, or a
            scikit-learn estimator.
        folds: The number of folds.
        repeats: How many times the rows are divided into folds afresh. The estimate is the median
            over those splits, and its variance includes their spread, so that it hardly depends on
            the seed. It takes that many times as long.
    """

    terms: Terms
    learners: Sequence[Any] | None = None
    folds: int = 5
    repeats: int = 1

    def __post_init__(self) -> None:
        self._set("terms", freeze(self.terms))
        if not parse(self.terms).products:
            raise DataError(f"{type(self).__name__} needs at least one covariate.")
        check_folds(self.folds)
        check_count("repeats", self.repeats, most=_MOST_REPEATS)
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
        ours = str | ScoreModel | Learner
        return [each for each in self.learners or () if not isinstance(each, ours)]

    @property
    def _functions(self) -> list[Learner]:
        return [each for each in self.learners or () if isinstance(each, Learner)]

    @property
    def _for_functions(self) -> Design:
        return Design((self.terms,), "penalised")

    @property
    def _designs(self) -> tuple[Design, ...]:  # type: ignore[override]
        return self._designs_of(of_outcome=False)

    @property
    def _table_key(self) -> str:
        """Where the matrices hold its covariates as a data frame, for learners that name them."""
        return f"{self._designs[0].key} by name"

    @property
    def _needs_table(self) -> bool:
        return any(map(names_its_columns, self._estimators))

    def _designs_of(self, of_outcome: bool) -> tuple[Design, ...]:
        wrapped = (
            OutcomeLearner(m, "") if of_outcome else ScoreLearner(m) for m in self._specified
        )
        others = [design for each in wrapped for design in each.designs]
        if self._functions:
            others.append(self._for_functions)
        return Design((self.terms,), "tree"), *others

    @property
    def _own_designs(self) -> tuple[Design, ...]:
        return self._designs

    @property
    def _own_facts(self) -> Facts:  # type: ignore[override]
        own = self._estimators or self._functions
        user_code = bool(own) or any(model._facts.user_code for model in self._specified)
        return Facts(cross_fitted=True, costs=(CROSS_FITTING,), user_code=user_code)

    def _for_estimand(self, estimand: Estimand) -> Self:
        if not self._specified:
            return self
        each = (
            m._for_estimand(estimand) if isinstance(m, ScoreModel) else m
            for m in self.learners or ()
        )
        return replace(self, learners=tuple(each))

    def _learners(
        self, matrices: Matrices, family: str, of_outcome: bool, key: Array | None = None
    ) -> list[tuple[Any, Any]]:
        """Return each learner with what it learns from. Only training needs the `key`."""
        x = matrices.get(self._designs[0].key)
        learners: list[tuple[Any, Any]] = []
        if self._named:
            learners.append((Defaults(self._named, family, of_outcome), x))
        for model in self._specified:
            own = OutcomeLearner(model, family) if of_outcome else ScoreLearner(model)
            learners.append((own, [matrices.get(design.key) for design in own.designs]))
        for function in self._functions:
            words = None if key is None else jax.random.key_data(key)
            given = matrices.get(self._for_functions.key), words
            learners.append((FunctionLearner(function, family), given))
        # Classifiers serve a 0/1 response, and regressors any other, or one with no classifier.
        classify = family == "binomial" and any(map(is_classifier, self._estimators))
        table = matrices.get(self._table_key)
        learners += [
            (SklearnLearner(e, family), table if names_its_columns(e) else x)
            for e in self._estimators
            if is_classifier(e) == classify
        ]
        if not learners:
            raise DataError(
                "Every learner is a classifier, and the outcome is not 0/1. Add a regressor to "
                "learners, or give outcome_model a CrossFit of its own."
            )
        return learners

    def _learner_names(self, family: str, of_outcome: bool) -> list[str]:
        names = [n for learner, _ in self._learners({}, family, of_outcome) for n in learner.names]
        return [
            f"{n} {names[: k + 1].count(n)}" if names.count(n) > 1 else n
            for k, n in enumerate(names)
        ]

    def _for_many(self, arms: int, estimand: Estimand) -> TreatmentModel:
        return self._for_estimand("ATE")

    def _learn(
        self,
        data: Data,
        key: Array,
        run: FoldRunner,
        task: LearningTask,
        family: str,
        arms: int = 2,
    ) -> Combined:
        """Cross-fit one response, learning from the rows that have weight in the `task`."""
        of_outcome = task.t is not None
        shares, weights = self._deal(data, key, run, of_outcome, arms)
        task = task._replace(weights=weights * task.weights)
        learners = self._learners(data.matrices, family, of_outcome, key)
        return cross_fit(learners, task, family, shares, run)

    def _deal(
        self, data: Data, key: Array, run: FoldRunner, of_outcome: bool, arms: int
    ) -> tuple[Array, Array]:
        """Return each row's share in each fold, and its weight in a learner.

        Each fold gets an even share of each arm, and of each arm's missing outcomes.
        """
        designs = () if data.sampling.cluster is None else self._designs_of(of_outcome)
        xs, kinds = [data.matrices[design.key] for design in designs], data.t
        if data.observed is not None:
            kinds, arms = data.t + arms * (1 - data.observed), 2 * arms
        return run.call(_Deal(self.folds, arms), key, kinds, data.weights, data.sampling, xs)

    def fit(self, x: Any, t: Array, weights: Array) -> Any:
        """Cross-fit the scores of some arrays, with the folds that seed 0 gives.

        Args:
            x: The design matrix, or a list of them if the learners need several.
            t: The treatment, as 0 or 1.
            weights: The rows' weights.

        Returns:
            The fit, as `cj.propensity.cross_fit` returns it.
        """
        xs = x if len(self._designs) > 1 else [x]
        data = Data({d.key: m for d, m in zip(self._designs, xs, strict=True)}, t, t, weights)
        return as_scores(
            self._learn(data, root_key(0), FoldRunner(), LearningTask(t, weights > 0), "binomial")
        )

    def _predict_by(self, run: FoldRunner, combined: Combined, matrices: Matrices) -> Array:
        pairs = zip(self._learners(matrices, "binomial", False), combined.fits, strict=True)
        logits = [run.call(one.predict, prepared, x, fits) for (one, x), (prepared, fits) in pairs]
        return run.call(_combine_new, logits, combined.spans, combined.shares)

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


def learners_failure(names: Sequence[str], combined: Combined, of_outcome: bool) -> str:
    what = "the outcome" if of_outcome else "the scores"
    for name, status in zip(names, combined.statuses, strict=True):
        if status:
            return (
                f"The learner {name!r} cannot fit {what} without one of the folds: "
                f"{Status(int(status)).message}. Simplify it, or leave it out of learners."
            )
    return f"Cross-fitting {what} failed: {Status(int(combined.status)).message}."


def share_text(names: Sequence[str], shares: Any) -> str:
    pairs = sorted(zip(names, shares, strict=True), key=lambda pair: -pair[1])
    return ", ".join(f"{name} {share:.0%}" for name, share in pairs if share >= 0.005)


def _as_learner(value: Any) -> Any:
    if isinstance(value, Model) and not isinstance(value, Predicted | Statistic):
        return as_model(value, "A learner")
    if isinstance(value, str | Learner):
        return value
    if not is_estimator(value):
        raise DataError(
            f"A learner is one of {DEFAULT_LEARNERS}, a specification such as cj.GLM('age'), a JAX "
            "function within cj.Learner, or a scikit-learn estimator such as "
            f"RandomForestRegressor(), not {value!r}."
        )
    if is_classifier(value) and not offers(value, "predict_proba"):
        raise DataError(f"The classifier {value!r} gives no probabilities. Use one that does.")
    return value


@dataclass(frozen=True)
class _Deal:
    """Deals the rows into folds, and rescales the weights to sum to their effective sample size.

    It is a class so that equal instances share one compiled program.
    """

    folds: int
    arms: int

    def __call__(
        self, key: Array, t: Array, weights: Array, sampling: Sampling, xs: list[Array]
    ) -> tuple[Array, Array]:
        shares = deal_folds(
            key, t, weights, self.folds, sampling.cluster, sampling.frequency, xs, self.arms
        )
        return shares, effective_weights(weights, sampling.frequency)


def _combine_new(logits: list[Array], spans: Array, shares: Array) -> Array:
    given = jnp.concatenate(logits)[:, 0]
    return shares @ jnp.where(
        has_run_off(given), jnp.clip(given, spans[:, :1], spans[:, 1:]), given
    )
