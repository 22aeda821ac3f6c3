"""The true value of each cell of a study."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from causaljax._errors import DataError, listing, warn
from causaljax.replicates._population import population_truths
from causaljax.replicates._potential_outcomes import PotentialOutcomes, Target
from causaljax.replicates._scenario import Scenario
from causaljax.simulation._methods import Jobs, Methods
from causaljax.simulation._sample import Sample


def uses_potential_outcomes(scenario: Scenario) -> bool:
    return isinstance(scenario.truth, PotentialOutcomes) or scenario._population is not None


def outcome_targets(methods: Methods, jobs: Jobs, sample: Sample) -> dict[int, Target]:
    """Say, for each cell that has a truth, what the potential outcomes are to give."""
    design = methods.design
    is_other = design.is_marginal or design.event or design.odds
    are_rates = any(target.roles.exposure for target in jobs.targets)
    if is_other or are_rates or sample.frame[design.treatments[0]].max() > 1:
        raise DataError(
            "Potential outcomes give the truth of a contrast of two arms' means, and not that of "
            "more arms, rates, survival, marginal models or incremental effects. Give truth as a "
            "dict of numbers."
        )
    if own := [c["estimand"] for c, t in zip(jobs.cells, jobs.targets, strict=True) if t.is_own]:
        warn(
            f"Potential outcomes give no truth for {listing(dict.fromkeys(own))}. To measure their "
            "bias, give truth as a dict of numbers."
        )
    effects = (k for k, cell in enumerate(jobs.cells) if cell["estimator"] != "augmentation")
    return {k: jobs.targets[k] for k in effects if not jobs.targets[k].is_own}


def check_order(outcomes: PotentialOutcomes, targets: Iterable[Target], sample: Sample) -> None:
    """Refuse potential outcomes of which the treated rows show the one that is named as control."""
    for treatment, treated in {(target.roles.treatment, target.treated) for target in targets}:
        rows = sample.frame[(sample.frame[treatment] == treated) & sample.frame.y.notna()]
        shows = [np.allclose(rows.y, rows[name]) for name in (outcomes.control, outcomes.treated)]
        if shows == [True, False]:
            raise DataError(
                f"In the treated arm, y is {outcomes.control!r}. PotentialOutcomes takes the "
                "control arm's column first, and the score is the probability of the treated arm."
            )


def drawn_truths(
    scenario: Scenario,
    targets: Mapping[int, Target],
    jobs: Jobs,
    sample: Sample,
    seed: int,
    n: int,
    parameters: dict[str, float],
) -> dict[str, list[float | None]]:
    """Return the population's `truth` in each cell, and any `truth_mcse`."""
    distinct = list(dict.fromkeys(targets.values()))
    if scenario._population and any(target.treated != 1 for target in distinct):
        raise DataError("Give treated= to the plasmode scenario, which then codes that arm as 1.")
    found = population_truths(scenario, distinct, sample.labels, seed, n, parameters)
    names = ("truth",) if scenario._population else ("truth", "truth_mcse")

    def by_cell(values: Any) -> list[float | None]:
        own = {cell: float(values[distinct.index(target)]) for cell, target in targets.items()}
        return [own.get(cell) for cell in range(len(jobs.cells))]

    return dict(zip(names, map(by_cell, found), strict=False))


def stated_truths(
    scenario: Scenario, methods: Methods, jobs: Jobs, point: dict[str, Any]
) -> list[float | None]:
    """Pick each cell's truth from the numbers that the scenario states."""
    scales, design = [target.scale for target in jobs.targets], methods.design
    if scenario._scale is None and len(set(scales)) > 1:
        scenario = replace(scenario, _scale=methods.defaults.scale)
    truth = scenario._truth_at(point)
    # With no effect, all contrasts are zero. That does not hold for means and coefficients.
    is_null = truth == 0 and not (design.is_marginal or design.odds)
    labels = list(dict.fromkeys(cell["estimand"] for cell in jobs.cells))
    unlike = labels if jobs.own_labels and labels[1:] else jobs.unlike
    if unlike and not (truth is None or isinstance(truth, Mapping) or is_null):
        warn(
            f"The scenario has one truth, but the study estimates different things: "
            f"{listing(unlike)}. Give truth as a dict with those keys."
        )
    if truth is not None and len({c.treated in (None, 1) for c in jobs.codings}) > 1:
        warn("The methods differ in which arm is treated, but are measured against one truth.")
    keys = [(c["estimand"], scale) for c, scale in zip(jobs.cells, scales, strict=True)]
    truths = {key: scenario._truth_of(truth, *key) for key in dict.fromkeys(keys)}
    return [
        None if cell["estimator"] == "augmentation" else truths[key]
        for cell, key in zip(jobs.cells, keys, strict=True)
    ]
