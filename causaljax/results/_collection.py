"""Estimates from any analyses, in one table and one forest plot."""

import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causaljax._errors import DataError, listing, suggestion, warn
from causaljax.results._cells import NOT_ESTIMABLE, one_under_another
from causaljax.results._estimate import Estimate, frame_of, shown
from causaljax.results._forest import ForestRow, Traits, draw_forest, shared_by
from causaljax.results._labelled import Estimates
from causaljax.results._page import page_path, write_page
from causaljax.results._report import Report, Reported, as_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Collection(Reported):
    """Estimates of one quantity from any analyses. `result[label]` gives one of them back."""

    __iter__ = None  # or Python would try the labels 0, 1, …

    def __init__(self, _estimates: Mapping[Any, Estimate]) -> None:
        self._estimates = dict(_estimates)

    def __getitem__(self, label: Any) -> Any:
        if label not in (known := self._estimates):
            raise DataError(
                f"There is no label {label!r}.{suggestion(label, known)} "
                f"There are {listing(known)}."
            )
        return known[label]

    def summary(self) -> str:
        """Return text that gives the estimates, and anything that needs care."""
        return self._report().text()

    def to_frame(self, *, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the estimates.

        Args:
            exponentiate: Give ratios and their limits on their own scale. The standard errors stay
                those of the logarithms, and their column is then called `se_of_log`.

        Returns:
            A row for each label, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`. The
            columns `quantity`, `outcome`, `arms`, `estimand` and `level` say what each row is.
        """
        estimates = list(self._estimates.values())
        table = frame_of(estimates, self._index, exponentiate)
        log = "log " if estimates[0]._estimated.is_logarithm and not exponentiate else ""
        traits = [Traits.of(one) for one in estimates]
        return table.assign(
            quantity=[f"{log}{each.name} {each.when}".rstrip() for each in traits],
            outcome=[each.subject for each in traits],
            arms=[each.arms for each in traits],
            estimand=[each.target for each in traits],
            level=[one._level for one in estimates],
        )

    def table2(self) -> pd.DataFrame:
        """Return the Table 2 of each analysis, one under another: its events and estimates."""
        if (table := self._table2()) is None:
            raise DataError(
                "Table 2 compares arms or strategies, and some of these estimates do not. Use "
                "to_frame()."
            )
        return table

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the estimates and their intervals. Ratios are on a log axis.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        return draw_forest(self._forest_rows(), ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the estimates, their Table 2 and the forest plot.

        Args:
            path: The file to write, in a folder that exists.
        """
        table = self._table2()
        write_page(
            page_path(path),
            self._report(),
            records=[record for one in self._each for record in one._weighting.records],
            figures={"estimates": self.plot},
            tables={},
            for_paper={} if table is None else {"table2": table},
        )

    def _table2(self) -> pd.DataFrame | None:
        return table2_of_each({self._name(k): one for k, one in self._estimates.items()})

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self._estimates), name="label", tupleize_cols=False)

    def _name(self, label: Any) -> str:
        return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)

    def _forest_rows(self) -> list[ForestRow]:
        return [ForestRow(self._name(label), one) for label, one in self._estimates.items()]

    def _report(self) -> Report:
        traits = {label: Traits.of(one) for label, one in self._estimates.items()}
        shared = shared_by(list(traits.values()))
        table = shown(self._estimates, tests=all(e._estimated.is_effect for e in self._each))
        table.iloc[:, 0] = [own.beside(self._name(k), shared) for k, own in traits.items()]
        if not shared.level:
            last = f"{list(traits.values())[-1].level} interval"
            table = table.rename(columns={last: "interval"})
        notes = (
            note._replace(about=self._name(label))
            for label, one in self._estimates.items()
            for note in one._notes or as_notes(one._weighting.first.notes)
        )
        return Report(shared.title, table, {}, tuple(notes))

    @property
    def _each(self) -> list[Estimate]:
        return list(self._estimates.values())


class ByColumns(Collection):
    """The subgroups of several columns. `result[column]` gives those of one, as `Estimates`.

    It also holds one column's subgroups for each of a `Statistic`'s named estimates.
    """

    def __init__(self, _columns: Mapping[Hashable, Estimates]) -> None:
        self._columns = dict(_columns)
        super().__init__(
            {
                (column, level): one
                for column, groups in _columns.items()
                for level, one in zip(groups._labels, groups._each(), strict=True)
            }
        )

    def __getitem__(self, label: Any) -> Any:
        if label in self._columns:
            return self._columns[label]
        if isinstance(label, tuple) and len(label) == 2 and label[0] in self._columns:
            return self._columns[label[0]][label[1]]
        raise DataError(f"There is no column {label!r}. There are {listing(self._columns)}.")

    def test(self) -> pd.DataFrame:
        """Test each column's interaction. Returns its `statistic`, `df` and `p_value`.

        A column that has no test, as when only one of its groups has an estimate, has NaN.
        """
        tests = []
        for column, groups in self._columns.items():
            try:
                tests.append(groups.test().to_dict())
            except DataError as error:
                if not any(each._test_fact() for each in self._columns.values()):
                    raise
                warn(f"There is no test for {column!r}. {error}")
                tests.append({})
        return pd.DataFrame(tests, pd.Index(self._by, name="column", tupleize_cols=False))

    @property
    def _by(self) -> list[Hashable]:
        return list(self._columns)

    @property
    def _index(self) -> pd.Index:
        given = [level for _, level in self._estimates]
        if any(type(level) is int and level in (0, 1) for level in given):  # pandas would merge
            given = [str(level) if isinstance(level, bool) else level for level in given]
        levels = pd.Index(given, dtype=object)
        columns = [column for column, _ in self._estimates]
        return pd.MultiIndex.from_arrays([columns, levels], names=["column", "group"])

    def _name(self, label: Any) -> str:
        key, column = label[0], self._columns[label[0]]._labels.name
        return f"{column} = {label[1]}" if key == column else f"{key}, {column} = {label[1]}"

    def _forest_rows(self) -> list[ForestRow]:
        rows = []
        for column, groups in self._columns.items():
            rows.append(ForestRow(str(column), None, groups._interaction(), is_heading=True))
            rows += map(ForestRow, map(str, groups._labels), groups._each())
        return rows

    def _report(self) -> Report:
        facts = {
            f"Interaction, {column}": next(iter(groups._test_fact().values()), "no test")
            for column, groups in self._columns.items()
        }
        notes = (note for groups in self._columns.values() for note in groups._design().notes)
        return super()._report()._replace(facts=facts, notes=tuple(notes))


def table2_of_each(estimates: Mapping[str, Estimate]) -> pd.DataFrame | None:
    """Put each estimate's Table 2 under its name, or return None if some estimate has none."""
    tables = {name: one._table2() for name, one in estimates.items() if not np.isnan(one.estimate)}
    known = {name: table for name, table in tables.items() if table is not None}
    if len(known) < len(tables):
        return None
    first = next(iter(known.values()))

    def of_stand_in(one: Estimate) -> pd.DataFrame:
        """Its facts are any counts of events, by arm."""
        labels = pd.Index([*one._facts, first.index[-1]], name=first.index.name)
        table = pd.DataFrame("", labels, first.columns)
        table.iloc[:-1, 0], table.iloc[-1, -1] = list(one._facts.values()), NOT_ESTIMABLE
        return table

    return one_under_another(
        {(name,): known[name] if name in known else of_stand_in(e) for name, e in estimates.items()}
    )
