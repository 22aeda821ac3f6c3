"""What `keep=` records of a built-in method: effective sizes, balance and coefficients."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from causaljax._data import Data
from causaljax.core._inputs import copies_of
from causaljax.core._tilts import target_arm
from causaljax.diagnostics._balance import RowWeights, arm_shares, effective_size, standardise
from causaljax.explanations._scores import ARMS
from causaljax.formulas._terms import Design
from causaljax.frames._columns import Floats
from causaljax.frames._row_rules import treated_as_one
from causaljax.frames._term_columns import Levels
from causaljax.frames._traced import column_names
from causaljax.models._ensembles import Integrated, ModelAverage
from causaljax.models._treatment import ScoreModel, TreatmentModel
from causaljax.pipeline._pipeline import Output, Pipeline

KEPT = ("ess", "balance", "coef")


@dataclass(frozen=True, kw_only=True)
class Kept:
    """`arms` names the arms by their codes, and is empty for a marginal model."""

    ess: bool
    balanced: Design | None  # the covariates whose balance is recorded
    coef: bool
    arms: tuple[str, ...]

    @classmethod
    def of(
        cls, keep: Sequence[str], covariates: Sequence[Design], arms: int, treated: int
    ) -> "Kept":
        terms = tuple(dict.fromkeys(terms for design in covariates for terms in design.terms))
        design = Design(terms, "balance")
        return cls(
            ess="ess" in keep,
            balanced=design if "balance" in keep and design.parsed.products else None,
            coef="coef" in keep,
            arms=ARMS
            if arms == 2
            else tuple(map(str, treated_as_one(np.arange(arms), int(treated)))),
        )

    def compute(self, pipeline: Pipeline, output: Output, data: Data) -> dict[str, Array]:
        """Return arrays with a row for each of the pipeline's summaries."""
        frequency = data.sampling.frequency
        counts: Any = copies_of(frequency, len(data.t))
        kept, after = {}, [each.row_weights for each in output.found]
        if self.ess:
            members = [data.t == arm for arm in range(len(self.arms))] or [jnp.ones(())]
            kept["ess"] = jnp.array(
                [[effective_size(w * m, counts) for m in members] for w in after]
            )
        if self.balanced is not None:
            summaries: Any = (summary.computation for summary in pipeline.summaries)
            estimands = (getattr(each, "weighting", each).estimand for each in summaries)
            pairs = zip(after, map(target_arm, estimands), strict=True)
            kept["balance"] = jnp.stack([self._balance(data, w, counts, arm) for w, arm in pairs])
        if self.coef and (leaves := jax.tree.leaves(getattr(output.fit, "coef", None))):
            x = data.matrices[pipeline.model._designs[0].key]
            if not pipeline.model._parts and leaves[0].shape[:1] == x.shape[1:]:
                is_absent = jnp.abs(x).T @ data.weights == 0  # as is a level that no row has
                leaves[0] = jax.vmap(jnp.where, (0, None, 0))(is_absent, jnp.nan, leaves[0])
            kept["coef"] = jnp.tile(
                jnp.concatenate([jnp.ravel(v) for v in leaves]), (len(after), 1)
            )
        return kept

    def _balance(self, data: Data, after: Array, counts: Any, focal: int | None) -> Array:
        """The largest and the mean absolute standardised difference, over all pairs of arms."""
        assert self.balanced is not None
        x = data.matrices[self.balanced.key]

        def of_pair(pair: tuple[int, int]) -> Any:
            inside = (data.t == pair[0]) | (data.t == pair[1])
            arrays: Any = 1.0 * (data.t == pair[1]), data.weights * inside, after * inside, counts
            stages, arm = (
                arm_shares(RowWeights(*arrays)),
                pair.index(focal) if focal in pair else None,
            )
            each = jax.vmap(lambda column: standardise(column, stages, arm, arrays[1] > 0), 1)(x)
            return jnp.abs(each.smd["after"]), each.varies

        each = map(of_pair, itertools.combinations(range(len(self.arms)), 2))
        sizes, varies = map(jnp.concatenate, zip(*each, strict=True))
        return jnp.stack([sizes.max(), sizes.mean(where=varies)])

    def named(self, kept: dict[str, Any], model: TreatmentModel, levels: Levels) -> dict[str, Any]:
        """Give a name to each number of `compute`, whose arrays have replicates on a first axis."""
        names = {
            "ess": [f"ess_{arm}" for arm in self.arms] or ["ess"],
            "balance": ["max_smd", "mean_smd"],
        }
        if "coef" in kept:
            names["coef"] = [f"coef_{n}" for n in _coef_names(model, kept["coef"][0, 0], levels)]
        return {n: kept[k][..., j] for k in KEPT if k in kept for j, n in enumerate(names[k])}


def _coef_names(model: TreatmentModel, coef: Floats, levels: Levels) -> list[str]:
    """Name the first entries of a flat `coef`. Any others belong to columns of padding."""
    assert isinstance(model, ScoreModel)
    prefix = ""
    if isinstance(model, Integrated):
        prefix = "gamma_"
    elif isinstance(model, ModelAverage):
        prefix = "weight_"
    rows, columns = model._coef_labels(
        column_names(model._designs[0], levels), SimpleNamespace(coef=coef)
    )
    if prefix or rows is None:
        return [f"{prefix}{k + 1}" for k in range(len(coef))]
    return rows if columns is None else [f"{row}_{column}" for row in rows for column in columns]
