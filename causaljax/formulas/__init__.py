"""Parsing the terms of a model, and naming the matrices that they stand for."""

from causaljax.formulas._factors import Factor
from causaljax.formulas._terms import MAX_COLUMNS, Design, Parsed, Terms, freeze, parse

__all__ = ["MAX_COLUMNS", "Design", "Factor", "Parsed", "Terms", "freeze", "parse"]
