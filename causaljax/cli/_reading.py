"""Reading the columns that a subcommand uses from its data file."""

import argparse
from collections.abc import Callable, Collection
from typing import Any

import pandas as pd

from causaljax.formulas import Design
from causaljax.frames import variables
from causaljax.readers import Request, read_table, with_dates


def read_data(
    arguments: argparse.Namespace, designs: Callable[[Collection[str]], list[Design]], **roles: Any
) -> pd.DataFrame:
    """`designs` lists the models' terms, given the file's columns. `roles` are a `Request`'s."""
    request = Request(
        covariates=lambda columns: [n for d in designs(columns) for n in variables(d, columns)],
        **{name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet")},
        **roles,
    )
    data = read_table(arguments.file, request)
    return with_dates(data, [f for design in designs(data.columns) for f in design.parsed.factors])
