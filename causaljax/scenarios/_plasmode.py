"""A scenario made from real data, in which the true effect is known."""

import math
import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causaljax import _runtime
from causaljax._errors import DataError, listing
from causaljax.analysis._generating import Generating, fit_generating_models
from causaljax.core._tilts import TILTS
from causaljax.formulas._terms import Terms, freeze
from causaljax.frames._columns import Floats, as_frame
from causaljax.frames._design import variables
from causaljax.frames._rows import Roles
from causaljax.models._cross_fit import CrossFit
from causaljax.models._model import Model
from causaljax.pipeline._analysis import Analysis, Options, OutcomeModel
from causaljax.pipeline._builder import contrast_of, refuse_whole_methods
from causaljax.replicates._population import exact_truths
from causaljax.replicates._potential_outcomes import PotentialOutcomes, Target
from causaljax.replicates._scenario import Scenario
from causaljax.replicates._uncompiled import uncompiled

_MEANS: dict[str, Any] = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}
_EXPECTED = PotentialOutcomes("⟦control⟧", "⟦treated⟧", score="⟦score⟧")  # no user's names
_NOTE = (
    "The treatments and outcomes are drawn from models fitted to the real data. Those favour "
    "methods of their own form, and have no hidden confounding."
)


@dataclass(frozen=True)
class _Resampler:
    covariates: dict[Any, Any]
    score: Floats
    predicted: Floats  # (control, treated), on the link's scale
    family: str
    residuals: list[Floats]  # of each arm, if the family is Gaussian

    def _means(self, effect: float | None, rows: Any = slice(None)) -> Floats:
        if effect is not None and not (isinstance(effect, numbers.Real) and math.isfinite(effect)):
            raise DataError(f"effect must be a number, or None for the fitted one, not {effect!r}.")
        control, treated = self.predicted[:, rows]
        return _MEANS[self.family]([control, treated if effect is None else control + effect])

    def population(self, effect: float | None) -> tuple[PotentialOutcomes, dict[Any, Any]]:
        names = _EXPECTED.control, _EXPECTED.treated, _EXPECTED.score
        columns = zip(names, (*self._means(effect), self.score), strict=True)
        return _EXPECTED, self.covariates | dict(columns)

    def draw(self, rng: np.random.Generator, n: int, effect: float | None) -> dict[Any, Any]:
        rows = rng.integers(len(self.score), size=n)
        t = (rng.random(n) < self.score[rows]).astype(int)
        mean = np.choose(t, self._means(effect, rows))
        if self.family == "gaussian":
            y = mean + np.choose(t, [rng.choice(own, n) for own in self.residuals])
        else:
            y = rng.binomial(1, mean) if self.family == "binomial" else rng.poisson(mean)
        covariates = {name: values.take(rows) for name, values in self.covariates.items()}
        return {"t": t, "y": y, "e": self.score[rows]} | covariates


@_runtime.in_float64
def plasmode(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    terms: Terms,
    effect: float | None = None,
    *,
    propensity: Model | None = None,
    outcome_model: OutcomeModel = None,
    family: str = "auto",
    treated: Any = None,
    missing: str = "raise",
    seed: int = 0,
) -> Scenario:
    """Make a scenario that resembles your own data, and whose true effects are known exactly.

    A replicate resamples the rows' covariates. It draws each treatment from a propensity score
    that was fitted to the real data, and each outcome from a fitted outcome model, with a residual
    of the same arm if the outcome is continuous. These models favour methods of their own form.

    Args:
        data: A pandas or polars data frame.
        treatment: The name of the treatment's column, which has two values.
        outcome: The name of the outcome's column.
        terms: The confounders, as the right side of a formula or a list of column names.
        effect: A constant effect on the link's scale, in the place of the fitted one: a difference,
            a log odds ratio or a log rate ratio, by the `family`. A study's `grid` may vary it.
        propensity: The model that generates the treatments. The default is `CrossFit(terms)`.
        outcome_model: The terms of a regression within each arm, or a `CrossFit`, that generates
            the outcomes. The default is `CrossFit(terms)`.
        family: "gaussian", "binomial" or "poisson". "auto" is "binomial" for a 0/1 outcome, and
            otherwise "gaussian".
        treated: The level of the treated arm. It is not needed for 0/1, yes/no or true/false.
        missing: "raise" refuses rows with missing values, and "drop" leaves them out.
        seed: The seed of the folds of the generating models.

    Returns:
        The scenario, for `simulate`. Its treatment is "t" and its outcome "y". The other columns
        keep their names, and "e" is the true score unless the data has such a column.
    """
    frame, terms = as_frame(data), freeze(terms)
    analysis = Analysis(
        CrossFit(terms) if propensity is None else propensity,
        outcome_model=CrossFit(terms) if outcome_model is None else outcome_model,
        estimator="aipw",
        variance="fixed",
        family=family,
        treated=treated,
        missing=missing,
        seed=seed,
    )._completed(Options())
    refuse_whole_methods(analysis, "the models that generate a plasmode")
    designs = [*analysis._models[0]._designs, *contrast_of(analysis).designs]
    used = {name for design in designs for name in variables(design, frame.columns)}
    if taken := sorted({"t", "y"} & used - {treatment, outcome}):
        raise DataError(
            f"Rename the column {listing(taken)}: a scenario has its treatment in 't' and its "
            "outcome in 'y'."
        )
    fitted = fit_generating_models(analysis, frame, treatment, outcome)
    covariates = fitted.rows.drop(columns=[treatment, outcome, "t", "y"], errors="ignore")
    source = _resampler(fitted, covariates)
    targets = [Target(name, "difference", Roles(treatment="t")) for name in TILTS]
    truths = exact_truths(*source.population(effect), targets, {})[0]
    return Scenario(
        uncompiled(partial(source.draw, effect=effect)),
        dict(zip(TILTS, truths.tolist(), strict=True)),
        name=(
            f"plasmode of {outcome!r} on {treatment!r} in {len(fitted.rows):,} rows, with "
            f"propensity={analysis._models[0]!r}, outcome_model={analysis.outcome_model!r}, "
            f"effect={effect}"
        ),
        _population=partial(source.population, effect=effect),
        _data=source.covariates,
        _note=_NOTE,
    )


def _resampler(fitted: Generating, covariates: pd.DataFrame) -> _Resampler:
    arms = (0, 1) if fitted.family == "gaussian" else ()
    residuals = [(fitted.y - fitted.predicted[arm])[fitted.t == arm] for arm in arms]
    columns = {
        name: column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        for name, column in covariates.copy().items()
    }
    centred = [own - own.mean() for own in residuals]
    return _Resampler(columns, fitted.score, fitted.predicted, fitted.family, centred)
