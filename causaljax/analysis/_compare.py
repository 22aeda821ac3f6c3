"""Several propensity models on one data set."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from causaljax._errors import ConvergenceError, DataError, about, warn
from causaljax.analysis._analysis import Analysis
from causaljax.analysis._door import front_door, gather
from causaljax.analysis._outcomes import select
from causaljax.analysis._weights import Trim
from causaljax.core import Estimand
from causaljax.frames import Roles
from causaljax.models import (
    Estimator,
    Model,
    OutcomeModel,
    ScoreModel,
    as_model,
)
from causaljax.results import Comparison


@front_door
def compare(
    data: Any,
    treatment: Hashable,
    outcome: Hashable,
    propensity: Mapping[str, Model | Hashable] | Sequence[Model | Hashable],
    *,
    estimand: Estimand = "ATE",
    estimator: Estimator | str = "auto",
    outcome_model: OutcomeModel = None,
    censoring: Model | Hashable | None = None,
    target: str = "population",
    family: str = "auto",
    scale: str = "difference",
    variance: str = "auto",
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    strata: Hashable | None = None,
    frequency: Hashable | None = None,
    exposure: Hashable | None = None,
    treated: Any = None,
    missing: str = "raise",
    trim: Trim = None,
    cap: float | None = None,
    level: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Run `estimate` with each of a dict, or a list, of propensity models.

    `missing="drop"` removes the same rows for all of them. A model with no solution is reported,
    and the others stand.
    """
    arguments = dict(locals())
    analysis = Analysis.of(arguments)
    roles = gather(Roles, arguments)
    models = _named(propensity)
    designs = [design for model in models.values() for design in analysis.designs(model)]
    rows = select(data, roles, designs, missing, analysis.censoring)
    results, failures = {}, {}
    for name, model in models.items():
        with about(name):
            try:
                results[name] = analysis.run(rows, model)
            except ConvergenceError as error:
                failures[name] = str(error)
                warn(str(error))
    if not results:
        raise ConvergenceError(" ".join(f"{name}: {message}" for name, message in failures.items()))
    return Comparison(results=results, failures=failures, _names=list(models))


def _named(models: Any) -> dict[str, ScoreModel]:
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
