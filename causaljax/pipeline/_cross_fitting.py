"""The cross-fitting that comes before a pipeline's run: what is learned, and what is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from causaljax._data import Data, Learned
from causaljax.core._status import first_failure
from causaljax.learners._cross_fitting import Combined, FoldRunner, LearningTask
from causaljax.models._cross_fit import CrossFit
from causaljax.models._many_arms import against_the_rest

_OF_OUTCOMES = ("outcome", "exposure")
_LATER_SPLITS = 2**30  # beyond the numbers of the bootstrap's draws, which share the seed


@dataclass(frozen=True)
class Learning:
    """One response that is to be cross-fitted."""

    what: Literal["propensity", "outcome", "exposure", "censoring"]
    by: CrossFit
    family: str
    arm: int | None = None  # with more than two arms, each is learned against the rest

    def task(self, data: Data) -> LearningTask:
        t = data.t if self.arm is None else (data.t == self.arm).astype(data.t.dtype)
        responses = {
            "propensity": t,
            "censoring": data.observed,
            "outcome": data.y,
            "exposure": data.exposure,
        }
        response, rows = responses[self.what], data.weights > 0
        assert response is not None
        if self.what == "outcome" and data.observed is not None:
            rows = data.observed
        return LearningTask(response, rows, t if self.of_outcome else None)

    @property
    def names(self) -> list[str]:
        """The names of its learners."""
        return self.by._learner_names(self.family, self.of_outcome)

    @property
    def of_outcome(self) -> bool:
        return self.what in _OF_OUTCOMES

    @property
    def of_two_arms(self) -> bool:
        """Whether it is the propensity score of a binary treatment."""
        return self.what == "propensity" and self.arm is None


@dataclass(frozen=True, kw_only=True)
class LearnedResponse(Learning):
    """A response that has been cross-fitted, with its learners' `combined` predictions."""

    combined: Combined
    widths: dict[str, int]  # of the design matrices as padded, which those of new rows must match
    relevance: Array | None = None  # of each column, if a Gaussian process is the last learner

    @property
    def names(self) -> list[str]:
        return super().names if self.relevance is None else [*super().names, "gaussian_process"]

    def unpadded(self, rows: int) -> "LearnedResponse":
        """Cut off the padding. Fits are kept only where `predict` needs them: for two arms."""
        combined = self.combined._replace(
            natural=self.combined.natural[:, :rows],
            folds=self.combined.folds[:rows],
            fits=self.combined.fits if self.of_two_arms else None,
        )
        return replace(self, combined=combined)


def cross_fit_all(
    wanted: Sequence[Learning], data: Data, key: Array, run: FoldRunner, arms: int
) -> tuple[Data, list[LearnedResponse]]:
    """Cross-fit each response, and return data that holds the predictions."""
    if not wanted:
        return data, []
    widths = {name: x.shape[1] for name, x in data.matrices.items()}
    done = []
    by_response: dict[str, list[Combined]] = {}
    steps = [
        partial(each.by._learn, data, key, run, each.task(data), each.family, arms)
        for each in wanted
    ]
    for each, combined in zip(wanted, run.each_response(steps), strict=True):
        done.append(LearnedResponse(**vars(each), combined=combined, widths=widths))
        by_response.setdefault(each.what, []).append(combined._replace(fits=None))
    return data._replace(learned=run.call(_gather, by_response)), done


def _gather(by_response: dict[str, list[Combined]]) -> Learned:
    def of_arms(what: str) -> Array:
        first, *others = (combined.natural for combined in by_response[what])
        return jnp.stack([natural[-1] for natural in (first, *others)]) if others else first

    def logit(what: str) -> Array | None:
        if what not in by_response:
            return None
        return against_the_rest(of_arms(what)) if by_response[what][1:] else of_arms(what)[0]

    statuses = (combined.status for each in by_response.values() for combined in each)
    return Learned(
        logit=logit("propensity"),
        predicted=tuple(of_arms(what) for what in _OF_OUTCOMES if what in by_response),
        observed=logit("censoring"),
        status=first_failure(*statuses),
    )


def split_keys(key: Array, repeats: int) -> Array:
    """Return a key for each repeat of cross-fitting. The first is `key` itself."""
    later = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(1, repeats) + _LATER_SPLITS)
    return jnp.concatenate([key[None], later])
