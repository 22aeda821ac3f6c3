"""Penalised splines and their products, with the terms and the penalties chosen by the data."""

from causaljax.learners.splines._basis import Basis, make_basis
from causaljax.learners.splines._fit import Splines, fit_splines

__all__ = ["Basis", "Splines", "fit_splines", "make_basis"]
