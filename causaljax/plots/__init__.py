"""Figures, drawn from plain tables and arrays. Users reach them through results' `plot` methods."""

__all__: list[str] = []
