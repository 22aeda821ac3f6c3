"""What every result of an analysis of data has: the weights behind it, a summary and a report."""

import abc
import os
from dataclasses import dataclass

import pandas as pd

from causaljax._errors import DataError
from causaljax.formulas._terms import Terms
from causaljax.results._cells import one_under_another
from causaljax.results._description import rows_left_out
from causaljax.results._page import Draw, page_path, write_page
from causaljax.results._report import Reported
from causaljax.results._stack import Diagnostics
from causaljax.results._table1 import baseline_table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Summarised(Reported):
    """The result of an analysis of data."""

    _weighting: Diagnostics

    def summary(self) -> str:
        """Return text that gives the result, how it was obtained, and anything that needs care."""
        return self._report().text()

    def table1(
        self, terms: Terms | None = None, medians: Terms | bool | None = None
    ) -> pd.DataFrame:
        """Describe each arm at baseline, before and after weighting, as in Table 1 of a paper.

        Args:
            terms: What to describe, as a list of columns or a formula. They may have missing
                values, and need not be in any model. The default is the columns of the models.
            medians: The columns to describe by their median and quartiles, and not by their mean
                and standard deviation. True means all the continuous ones.

        Returns:
            A table of text. It has the arms' sizes, and then a row for each column or level, with
            the standardised mean differences. After imputation each number is a mean over the
            imputations.
        """
        return self._table1(terms, medians, None)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the result, its tables and plots, and the call.

        Args:
            path: The file to write, in a folder that exists.
        """
        write_page(
            page_path(path),
            self._report(),
            records=self._weighting.records,
            figures=self._figures(),
            tables=self._more_tables(),
            for_paper=self._for_paper(None),
            balance=self._weighting.balance(None) if self._weighting.has_weights else None,
            arms=self._weighting.first.two_arms,
        )

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        """Return any further tables of numbers for its report, by their headings."""
        return {}

    def _table1(
        self, terms: Terms | None, medians: Terms | bool | None, extra: Terms | None
    ) -> pd.DataFrame:
        samples = self._weighting.samples().items()
        return one_under_another(
            {names: baseline_table(each, terms, medians, extra) for names, each in samples}
        )

    def _table2(self) -> pd.DataFrame | None:
        """Return Table 2, or None if this result does not compare the outcomes of arms."""
        return None

    def _for_paper(self, extra: Terms | None) -> dict[str, pd.DataFrame]:
        """Return those tables of text that it has. Table 1 describes any `extra` terms too."""
        has_groups = self._weighting.first.has_groups
        tables = {
            "table1": self._table1(None, None, extra) if has_groups else None,
            "table2": self._table2(),
            "rows_left_out": rows_left_out(self._weighting),
        }
        return {name: table for name, table in tables.items() if table is not None}

    @abc.abstractmethod
    def _figures(self, extra: Terms | None = None) -> dict[str, Draw]:
        """Name every plot that it can draw. The balance plot shows any `extra` terms too."""


class WithOutcome(Summarised):
    """A result that rests on an outcome."""

    def table2(self) -> pd.DataFrame:
        """Give each arm's events, and the crude and adjusted estimates, as in Table 2 of a paper.

        The crude estimates come from the same rows, with their sampling weights and clusters but
        with no model.

        Returns:
            A table of text, with ratios on their own scale. Its counts have no weights.
        """
        if (table := self._table2()) is None:
            raise DataError(
                "Table 2 puts the crude contrast of arms or strategies beside the adjusted one. "
                "These estimates, like those of a Statistic, have no crude form. Use to_frame()."
            )
        return table
