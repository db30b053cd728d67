import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal

from scfdrpca._solvers.tridiagonal.bisection import bisected_values
from tests.support import assert_close


@pytest.mark.parametrize("n", [1, 2, 7, 801])
@pytest.mark.parametrize("unit", [1e-10, 1, 1e12])
def test_the_second_difference_has_its_known_values(n, unit):
    expected = 2 + 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    assert_close(bisected_values(np.full(n, 2.0 * unit), np.full(n - 1, unit)), expected * unit, 3e-7)


def test_ties_zero_pivots_and_negative_values():
    values = bisected_values(np.array([1, 4, 1, 0, -3, 4, 1.0]), np.zeros(6))
    np.testing.assert_allclose(values, [4, 4, 1, 1, 1, 0, 0], rtol=2e-7, atol=1e-30)


def test_a_zero_pivot_before_a_split_loses_no_later_value():
    # The first entry is a point that the search for the others tries.
    diagonal = np.array([1.0625, 1.03, 1.01])
    np.testing.assert_allclose(bisected_values(diagonal, np.zeros(2)), diagonal, rtol=2e-7)


def test_small_values_keep_their_digits_beside_a_large_one():
    rng = np.random.default_rng(0)
    diagonal, off = np.append(1e6, rng.uniform(2, 3, 500)), rng.uniform(-0.7, 0.7, 500)
    expected = eigvalsh_tridiagonal(diagonal, off)[::-1]
    np.testing.assert_allclose(bisected_values(diagonal, off), expected, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 30, 500])
def test_only_the_largest(count):
    expected = 2 + 2 * np.cos(np.pi * np.arange(1, 201) / 201)
    assert_close(bisected_values(np.full(200, 2.0), np.ones(199), count), expected[:count], 3e-7)


def test_each_value_is_found_to_its_last_bit():
    values = np.random.default_rng(0).lognormal(0, 3, 900).astype(np.float32)
    values[:40] = np.float32(3) + np.arange(40) * np.spacing(np.float32(3))
    found, expected = bisected_values(values, np.zeros(899)), np.sort(values)[::-1]
    # The floor beside the diagonal moves a value a little, and it is then rounded down.
    assert ((found == expected) | (found == np.nextafter(expected, np.float32(0)))).all()
