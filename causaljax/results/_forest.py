"""Estimates side by side: the words that they share, and their forest plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from causaljax.results._cells import with_interval
from causaljax.results._estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ForestRow(NamedTuple):
    """An estimate with its label, or else a `remark` in its place. A heading has only a remark."""

    label: str
    estimate: Estimate | None = None
    remark: str = ""
    is_heading: bool = False


class Traits(NamedTuple):
    """All that says what an estimate is. A trait that several do not share is left empty."""

    name: str
    when: str
    subject: str
    arms: str
    target: str
    level: str

    @classmethod
    def of(cls, one: Estimate) -> "Traits":
        estimated = one._estimated
        return cls(
            name=estimated.name,
            when=estimated.measure.when,
            subject=estimated.measure.subject,
            arms=estimated.arms,
            target=estimated.target,
            level=f"{100 * one._level:g}%",
        )

    @property
    def title(self) -> str:
        title = f"{self.name or 'estimate'} {self.when}".rstrip()
        if self.subject:
            title += f", for {self.subject}"
        if self.arms:
            title += f": {self.arms}"
        if self.target:
            title += f" ({self.target})"
        return title[0].upper() + title[1:]

    def beside(self, label: str, shared: "Traits") -> str:
        """Add to a row's label whatever sets it apart, unless the label has said so."""
        is_named = f" {self.subject.casefold()} " in f" {label.casefold().replace(',', ' ')} "
        pairs = zip(self._replace(subject="") if is_named else self, shared, strict=True)
        apart = [own for own, common in pairs if own not in (common, label, "")]
        return f"{label} ({'; '.join(apart)})" if apart else label


def shared_by(each: Sequence[Traits]) -> Traits:
    return Traits(
        *(values[0] if len(set(values)) == 1 else "" for values in zip(*each, strict=True))
    )


def draw_forest(rows: Sequence[ForestRow], ax: "Axes | None", title: str | None = None) -> "Axes":
    """Draw ratios on a log axis. Without a `title`, the estimates' own records supply the words."""
    from causaljax import plots

    estimates = {k: row.estimate for k, row in enumerate(rows) if row.estimate is not None}
    traits = {k: Traits.of(one) for k, one in estimates.items()}
    as_ratios = all(one._estimated.is_logarithm for one in estimates.values())
    for k, one in estimates.items():
        if one._estimated.is_logarithm and not as_ratios:
            traits[k] = traits[k]._replace(name=f"log {traits[k].name}")
    shared = shared_by(list(traits.values()))
    digits = max(one._decimals for one in estimates.values())
    records = []
    for k, (label, estimate, text, is_heading) in enumerate(rows):
        values = [np.nan] * 3
        if estimate is not None:
            values = estimate._as_shown if as_ratios else [estimate.estimate, *estimate.ci]
            text = with_interval(values, digits)
            label = label if title else traits[k].beside(label, shared)
        records.append([label, *values, text, is_heading])
    columns = ["label", "estimate", "ci_low", "ci_high", "text", "is_heading"]
    return plots.forest(
        pd.DataFrame(records, columns=columns).set_index("label"),
        f"{title or shared.title},\nwith {shared.level or 'confidence'} intervals",
        ax,
        zero=any(one._estimated.is_effect for one in estimates.values()),
        ratios=as_ratios,
    )
