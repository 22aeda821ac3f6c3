"""Several propensity models on one data set."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from causaljax._errors import ConvergenceError, DataError, warn
from causaljax._runtime import in_float64
from causaljax.analysis._balance import covariates, mean_differences
from causaljax.analysis._columns import as_frame
from causaljax.analysis._design import Encoder
from causaljax.analysis._engine import Resampling
from causaljax.analysis._estimate import Options, Trim, analyse
from causaljax.analysis._prepare import Roles, select_rows
from causaljax.analysis._report import Report, Summarised
from causaljax.analysis._result import Result
from causaljax.models._estimators import Estimator, as_estimator, estimator_name
from causaljax.models._model import Model
from causaljax.models._parametric import as_model
from causaljax.models._terms import Terms
from causaljax.propensity._tilts import Estimand

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """`results` maps each model's name to its `Result`; `failures` to why it has none."""

    results: dict[str, Result]
    failures: dict[str, str]
    _names: list[str]

    def to_frame(self) -> pd.DataFrame:
        """One row a model. `max_smd` is over the terms of all the models, so that it compares."""
        encoders = [e for result in self.results.values() for e in result._covariate_encoders()]
        tables = {}
        for name, result in self.results.items():
            frame = result._rows.frame(e.design for e in encoders)
            fresh = [Encoder(e.design) for e in encoders]
            balance = mean_differences(covariates(fresh, frame), *result._weightings())
            sizes = {f"ess_{arm}": size for arm, size in result.ess.items()}
            tables[name] = result.to_frame().assign(**sizes, max_smd=balance.smd_after.abs().max())
        return pd.concat(tables).droplevel(1).reindex(self._names).rename_axis("model")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the estimates and their intervals."""
        from causaljax.plots import _analysis as plots

        first = next(iter(self.results.values()))
        return plots.forest(
            self.to_frame(), f"{first._title()}, {100 * first._level:g}% intervals", ax
        )

    def _report(self) -> Report:
        first = next(iter(self.results.values()))
        shown = [
            "estimate",
            "se",
            "ci_low",
            "ci_high",
            "n",
            "ess_control",
            "ess_treated",
            "max_smd",
            "variance",
        ]
        facts = {
            "Estimator": estimator_name(first._recipe.estimator),
            "Level": f"{100 * first._level:g}%",
        }
        notes = tuple(f"{name}: {message}" for name, message in self.failures.items())
        return Report(first._title(), self.to_frame()[shown].reset_index(), facts, notes)


@in_float64
def compare(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Mapping[str, Model | Hashable] | Sequence[Model | Hashable],
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator = "ipw",
    outcome_model: Terms | None = None,
    family: str = "auto",
    scale: str = "difference",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Run `estimate` with each of a dict, or a list, of propensity models.

    `missing="drop"` removes the same rows for all of them. A model with no solution is reported,
    and the others stand.
    """
    options = Options(
        estimand,
        as_estimator(estimator),
        outcome_model,
        family,
        scale,
        variance,
        treated,
        trim,
        level,
        Resampling(draws, seed, progress),
    )
    pipelines = {name: options.pipeline(model) for name, model in _named(propensity).items()}
    designs = [design for pipeline in pipelines.values() for design in pipeline.designs]
    rows = select_rows(
        as_frame(data), Roles(treatment, outcome, weights, cluster), designs, missing
    )
    results, failures = {}, {}
    for name, pipeline in pipelines.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results[name] = analyse(rows, pipeline, options)
            except ConvergenceError as error:
                failures[name] = str(error)
                warn(str(error))
        for warning in caught:
            warn(f"{name}: {warning.message}")
    if not results:
        raise ConvergenceError(" ".join(f"{name}: {message}" for name, message in failures.items()))
    return Comparison(results, failures, list(pipelines))


def _named(models: Any) -> dict[str, Model]:
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise DataError("propensity must be a dict of named models, or a list of models.")
    if isinstance(models, Mapping):
        return {name: as_model(model, f"propensity[{name!r}]") for name, model in models.items()}
    listed = [as_model(model, "Each propensity model") for model in models]
    labels = [model._label for model in listed]
    return {
        label if labels.count(label) == 1 else f"{label} {k + 1}": model
        for k, (label, model) in enumerate(zip(labels, listed, strict=True))
    }
