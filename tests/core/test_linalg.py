import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from causaljax.core._linalg import running_sum, sum_by_blocks, swept_inverse, whiten

pytestmark = pytest.mark.usefixtures("x64")


def test_whitening_tells_a_shifted_column_from_a_redundant_one():
    a, b, c = np.random.default_rng(0).normal(size=(3, 500))
    one = np.ones(500)
    x = np.column_stack([a + 1e6, 1e9 * b, one, a - b, 0 * one, c + 1e8, 3 * one, (a + 1e3) ** 2])
    basis = jax.jit(whiten)(x, one / 500)
    assert basis.kept.tolist() == [True, True, True, False, False, True, False, True]
    assert_allclose(basis.columns @ basis.columns.T / 500, np.diag(basis.kept), atol=1e-6)


def test_sweeping_inverts_a_matrix_of_any_size_and_scale():
    x = np.random.default_rng(0).normal(size=(200, 37)) * np.logspace(-3, 3, 37)
    assert_allclose(jax.jit(swept_inverse)(x.T @ x), np.linalg.inv(x.T @ x), rtol=1e-8)


@pytest.mark.parametrize("size", [1, 128, 129, 4200])
def test_running_sums_keep_the_digits_of_a_small_start_or_tail(size):
    values = np.random.default_rng(size).random((2, size)) * np.geomspace(1e-30, 1, size)
    assert_allclose(running_sum(values), values.cumsum(axis=1), rtol=1e-13)
    backwards = running_sum(values[:, ::-1], reverse=True)[:, ::-1]
    assert_allclose(backwards, values.cumsum(axis=1), rtol=1e-13)
    flags = values > np.median(values)
    assert np.array_equal(running_sum(flags), flags.cumsum(axis=1))


@pytest.mark.parametrize("rows", [5, 1024, 2500])
def test_a_sum_by_blocks_counts_each_row_once(rows):
    x, values = np.random.default_rng(0).random((2, 3, rows))
    total = sum_by_blocks(lambda own, weights: own @ weights.T, x, values, axis=1)
    assert_allclose(total, x @ values.T)
