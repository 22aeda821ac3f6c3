"""Treatment models that are made of others."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid

from causaljax._data import Data
from causaljax.core import finite, first_failure
from causaljax.explanations import Evidence
from causaljax.formulas import Design
from causaljax.models._treatment import TreatmentModel


@dataclass(frozen=True, repr=False)
class Composite(TreatmentModel):
    parts: tuple[TreatmentModel, ...]

    @property
    def _label(self) -> str:
        return ", ".join(dict.fromkeys(part._label for part in self.parts))

    @property
    def _designs(self) -> tuple[Design, ...]:
        return tuple(design for part in self.parts for design in part._designs)

    @property
    def _parts(self) -> tuple[TreatmentModel, ...]:
        return self.parts


class StepFits(NamedTuple):
    """The fit of each step, and its log scores in the form that `effects.marginal_model` takes."""

    steps: tuple[Any, ...]
    log_scores: tuple[Array, ...]
    status: Array


@dataclass(frozen=True, repr=False)
class Steps(Composite):
    """One model for each of a sequence of treatments. The treatments are the columns of `t`."""

    def _fit(self, data: Data, fits: dict[TreatmentModel, Any]) -> StepFits:
        each = tuple(p._fit(data._replace(t=data.t[:, k]), {}) for k, p in enumerate(self.parts))
        status = first_failure(*(fit.status for fit in each))
        return StepFits(each, tuple(map(_log_scores, each)), status)

    def _unpadded(self, fit: Any, data: Data) -> Any:
        steps = (part._unpadded(own, data) for part, own in zip(self.parts, fit.steps, strict=True))
        log_scores = (values[..., : len(data.t)] for values in fit.log_scores)
        return StepFits(tuple(steps), tuple(log_scores), fit.status)

    def _failure(self, fit: Any, evidence: Evidence) -> str:
        k = next(k for k, own in enumerate(fit.steps) if own.status)
        where = f"At step {k + 1}: " if self.parts[1:] else ""
        return where + self.parts[k]._failure(fit.steps[k], evidence.of_step(k))


def _log_scores(fit: Any) -> Array:
    if hasattr(fit, "log_density"):
        return fit.log_density
    log_score = fit.logit
    if log_score.ndim == 1:
        signed = jnp.stack([-fit.logit, fit.logit])
        log_score = jnp.where(signed == -jnp.inf, -jnp.inf, log_sigmoid(finite(signed)))
    factor = getattr(fit, "factor", None)
    return log_score if factor is None else log_score - jnp.log(factor)[None]
