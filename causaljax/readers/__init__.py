"""Reading data files: delimited text, Excel, Parquet, Stata, SAS and SPSS."""

from causaljax.readers._dates import with_dates
from causaljax.readers._request import Request
from causaljax.readers._table import read_table

__all__ = ["Request", "read_table", "with_dates"]
