import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from scfdrpca._linalg.eigen import SymmetricEigen
from tests.support import assert_close, fitted, no_doubts


def with_values(values):
    basis = ortho_group.rvs(len(values), random_state=0) if len(values) > 1 else np.ones((1, 1))
    return basis * values @ basis.T


def assert_solves(gram, values, count):
    given = gram.copy()
    solved = SymmetricEigen(given, np.float32)
    found = solved.vectors(count)
    assert_close(solved.values, values, 2e-6)
    assert_close(found.T @ found, np.eye(count), 1e-6)
    assert_close(gram @ found, found * values[:count], 1e-5)
    np.testing.assert_array_equal(given, gram)


@pytest.mark.parametrize("n", [2, 3, 17, 130])
def test_few_and_all_vectors(n):
    values = np.linspace(9, 1, n)
    for count in (min(n, 3), n):
        assert_solves(with_values(values), values, count)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e12])
@pytest.mark.parametrize("order", ["C", "F"])
def test_units_and_layouts(unit, order):
    values = unit * np.geomspace(100, 1, 200)
    assert_solves(with_values(values).astype(np.float32, order=order), values, 20)


def test_a_diagonal_matrix_has_nothing_to_reflect():
    values = np.arange(70.0, 0, -1)
    assert_solves(np.diag(np.random.default_rng(0).permutation(values)), values, 20)


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_tied_values_get_orthogonal_vectors(stored):
    x = np.random.default_rng(0).normal(size=(600, 300)) * np.linspace(3, 1, 300)
    gram = block_diag(*[x.T @ x] * 3)
    assert_solves(gram.astype(stored), np.linalg.eigvalsh(gram)[::-1], 30)


def test_a_value_that_fills_the_whole_batch():
    gram = with_values(np.append(np.full(40, 9.0), np.linspace(3, 1, 160)))
    found = SymmetricEigen(gram, np.float32).vectors(28)
    assert_close(found.T @ found, np.eye(28), 1e-6)
    assert_close(gram @ found, 9 * found, 1e-5)


def test_vectors_of_the_value_zero():
    values = np.append(np.linspace(9, 5, 10), np.zeros(30))
    assert_solves(block_diag(with_values(values[:10]), np.zeros((30, 30))), values, 20)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-2])
def test_close_values_get_orthogonal_vectors_in_double_precision(gap):
    values = np.append(9 - gap * np.arange(3), np.linspace(8, -5, 200))
    found = SymmetricEigen(symmetric := with_values(values)).vectors(10)
    assert_close(found.T @ found, np.eye(10), 1e-12)
    assert_close(symmetric @ found, found * values[:10], 1e-12)


@pytest.mark.parametrize("strength", [0, 1])
def test_genes_that_are_sums_of_others_add_nothing_to_the_bulk(strength):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 800)) + strength * rng.normal(size=(1500, 1)) * rng.normal(size=800)
    x = np.column_stack([x, x[:, :6] + x[:, 400:406]])
    expected = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[:800]
    with no_doubts():
        found = fitted(x.astype(np.float32)).uns["fdr_pca"]["singular_values"]
    assert_close(found, expected, 1e-5)
