"""Sizes that are refused before anything is allocated."""

import os
from pathlib import Path

from causaljax._errors import DataError
from causaljax.models._terms import MAX_COLUMNS

MAX_LEVELS = 1000
MAX_MATCHING_ROWS = 200_000
_WORKING_COPIES = 6  # of a design matrix, at the peak of a fit and its sandwich


def check_levels(factor: str, levels: int, rows: int) -> None:
    if levels > MAX_LEVELS or (levels > 20 and 2 * levels > rows):
        raise DataError(
            f"The factor {factor} has {levels:,} levels in {rows:,} rows, like an ID column. The "
            f"limit is {MAX_LEVELS:,} levels, and half the rows. Leave it out, group its levels, "
            "or pass it as cluster=."
        )


def check_design(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The model would have {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer interactions, or group the factors' levels."
        )
    needed, available = 8 * _WORKING_COPIES * rows * columns, physical_memory()
    if needed > available:
        raise DataError(
            f"A design of {rows:,} rows and {columns:,} columns needs about {needed / 1e9:,.0f} GB "
            f"of memory, and this machine has {available / 1e9:,.0f} GB. Use fewer terms or rows."
        )


def check_matching(rows: int) -> None:
    if rows > MAX_MATCHING_ROWS:
        raise DataError(
            f"Matching compares every pair of rows, and is limited to {MAX_MATCHING_ROWS:,} rows; "
            f"there are {rows:,}. The estimand 'ATM' with a weighting estimator is its analogue."
        )


def physical_memory() -> float:
    """Bytes of memory, within a container's limit; 64 GB where the system does not tell."""
    if not hasattr(os, "sysconf"):
        return 64e9
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total
