"""From the arguments of `simulate` to what each setting's replicates compute, and the layout."""

import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from causaljax._errors import DataError
from causaljax.replicates._potential_outcomes import PotentialOutcomes, Target
from causaljax.replicates._replicate import Replicate
from causaljax.replicates._scenario import Scenario
from causaljax.replicates._trials import Tried, first_call, try_methods, try_triples
from causaljax.simulation._layout import Layout
from causaljax.simulation._methods import Jobs, Methods
from causaljax.simulation._sample import Sample, first_sample
from causaljax.simulation._settings import Setting
from causaljax.simulation._truths import (
    check_order,
    drawn_truths,
    outcome_targets,
    stated_truths,
    uses_potential_outcomes,
)


class Plan(NamedTuple):
    """`replicates` has one for each setting. Settings with equal static parameters share theirs."""

    replicates: list[Replicate]
    layout: Layout
    tried: Tried


def plan_study(
    scenario: Scenario,
    settings: list[Setting],
    methods: Methods,
    seed: int,
    given: Collection[str] = (),
) -> Plan:
    """The methods are `given` some of the parameters, and are compiled for each of their values."""
    alike: dict[tuple[tuple[Any, ...], tuple[Any, ...]], list[int]] = {}
    for k, (_, parameters) in enumerate(settings):
        for_methods = tuple((name, v) for name, v in parameters.items() if name in given)
        alike.setdefault((tuple(scenario._split(parameters)[0].items()), for_methods), []).append(k)
    methods = replace(methods, largest_n=max(s.n for s in settings), varies=any(map(any, alike)))
    replicates: dict[int, Replicate] = {}
    truths: dict[int, dict[str, Any]] = {}
    every: list[Jobs] = []
    for (static, for_methods), places in alike.items():
        own, fixed = [settings[k] for k in places], scenario._given(dict(static))
        n, traced = min(s.n for s in own), scenario._split(own[0].parameters)[1]
        sample = first_sample(fixed, methods.design, n, seed, traced)
        call = functools.partial(first_call, scenario=fixed, seed=seed, n=n, parameters=traced)
        every.append(jobs := replace(methods, parameters=dict(for_methods)).jobs(sample, call))
        if jobs.cells != every[0].cells:
            raise DataError(
                f"The setting {dict(static + for_methods)} has other arms, groups or variances "
                "than the first, so it estimates other things. Give it a study of its own."
            )
        targets = outcome_targets(methods, jobs, sample) if uses_potential_outcomes(fixed) else {}
        replicate = _replicate(fixed, jobs, sample, targets)
        # Only the first setting must work, since a method may be meant to fail in another.
        if not replicates:
            try_triples(
                jobs.returning_triples, replicate, seed, n, traced, sample.numeric_columns()
            )
            tried = try_methods(replicate, seed, n, traced, sample.drawn, jobs.first_calls)
        replicate = replace(replicate, trial_seconds={**tried.seconds, None: sample.seconds / n})
        replicates |= dict.fromkeys(places, replicate)
        truths |= zip(
            places, _truths(replicate, own, methods, jobs, sample, targets, seed), strict=True
        )
    layout = Layout(
        scenario=scenario.name,
        seed=int(seed),
        level=float(methods.defaults.level),
        grid=list(methods.grid),
        settings=[setting._asdict() | truths[k] for k, setting in enumerate(settings)],
        cells=every[0].cells,
        intervals=any(jobs.intervals for jobs in every),
        keep=list(methods.keep),
        of_format_1=list(methods.of_format_1),
        note=scenario._note,
    )
    return Plan([replicates[k] for k in range(len(settings))], layout, tried)


def _replicate(
    scenario: Scenario, jobs: Jobs, sample: Sample, targets: dict[int, Target]
) -> Replicate:
    truth, needed = scenario.truth, list[str]()
    if isinstance(truth, PotentialOutcomes):
        needed = truth._checked_names(targets.values(), sample.frame)
        check_order(truth, targets.values(), sample)
        targets = targets if truth.target == "sample" else {}
    else:
        targets = {}
    if not all(job.is_uncompiled for job in jobs.functions):
        needed += sample.numeric_columns()
    designs = [design for job in jobs.models for design in job.designs]
    return Replicate(
        scenario=scenario,
        models=tuple(jobs.models),
        functions=tuple(jobs.functions),
        levels=jobs.levels,
        codings=tuple(jobs.codings),
        reader=sample.reader(jobs.codings, designs, needed),
        targets=targets,
    )


def _truths(
    replicate: Replicate,
    settings: list[Setting],
    methods: Methods,
    jobs: Jobs,
    sample: Sample,
    targets: dict[int, Target],
    seed: int,
) -> list[dict[str, Any]]:
    """Return each setting's `truth`. One that is stated is found once for all the sample sizes."""
    scenario = replicate.scenario

    @functools.cache
    def stated(*point: tuple[str, Any]) -> list[float | None]:
        return stated_truths(scenario, methods, jobs, dict(point))

    def of_setting(n: int, parameters: dict[str, Any]) -> dict[str, Any]:
        if not uses_potential_outcomes(scenario):
            return {"truth": stated(*parameters.items())}
        if replicate.targets or not targets:
            return {"truth": [None] * len(jobs.cells)}
        return drawn_truths(
            scenario, targets, jobs, sample, seed, n, scenario._split(parameters)[1]
        )

    return [of_setting(*setting) for setting in settings]
