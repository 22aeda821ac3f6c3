"""The cross-fitting that comes before a pipeline's run."""

from dataclasses import replace

from causaljax import _runtime
from causaljax._errors import ConvergenceError
from causaljax.analysis._programs import padded_data
from causaljax.frames import Problem
from causaljax.models import Host, Pipeline

_QUIET_SECONDS = 3


def learn(pipeline: Pipeline, problem: Problem, seed: int, progress: bool) -> Problem:
    """The problem with its cross-fitted predictions, if it needs any."""
    if not pipeline.cross_fits:
        return problem
    problem.check_arms()
    data, count = padded_data(pipeline, problem.data, runs=1), len(problem.t)
    total = sum(
        by.folds * len(by._learners({}, family, what != "propensity"))
        for what, by, family in pipeline.responses(data.exposure is not None)
    )
    with _runtime.progress_bar(total, "folds", progress, _QUIET_SECONDS) as bar:
        data, done = pipeline.learn(data, _runtime.root_key(seed), Host(bar.update))
    for each in done:
        if each.found.status:
            raise ConvergenceError(each.by._explain(each.found, each.family, each.of_outcome))
    assert data.learned is not None
    widths = {key: x.shape[1] for key, x in data.matrices.items()}
    return replace(
        problem,
        data=problem.data._replace(learned=data.learned.rows(slice(count))),
        learning=tuple(each.unpadded(count, widths) for each in done),
    )
