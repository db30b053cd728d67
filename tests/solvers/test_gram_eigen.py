import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from scfdrpca._solvers import gram_eigen
from scfdrpca._solvers.eigen import SymmetricEigen
from scfdrpca._solvers.gram_eigen import GramEigen
from scfdrpca._solvers.tridiagonal import band, tickets, vectors
from scfdrpca._solvers.tridiagonal.band_vectors import band_vectors
from tests.support import assert_close, fitted, no_doubts


@pytest.fixture(autouse=True)
def without_fallback(monkeypatch):
    """LAPACK would hide a fault in our own vectors."""
    monkeypatch.delattr(gram_eigen, "SymmetricEigen")


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(gram_eigen, "count_parts", lambda side: 2)


def with_values(values):
    basis = ortho_group.rvs(len(values), random_state=0) if len(values) > 1 else np.ones((1, 1))
    return basis * values @ basis.T


def assert_solves(gram, values, count, n_expected=0):
    given = gram.copy()
    eigen = GramEigen(given, n_expected)
    found = eigen.vectors(count)
    assert_close(eigen.values, values, 2e-6)
    assert_close(found.T @ found, np.eye(count), 1e-6)
    assert_close(gram @ found, found * values[:count], 1e-5)
    np.testing.assert_array_equal(given, gram)


@pytest.mark.parametrize("n", [1, 2, 3, 15, 16, 17, 18, 31, 32, 33, 49, 130])
def test_sides_around_the_edge_of_a_tile(n):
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
    found = GramEigen(gram, 28).vectors(28)
    assert_close(found.T @ found, np.eye(28), 1e-6)
    assert_close(gram @ found, 9 * found, 1e-5)


def test_vectors_of_the_value_zero():
    values = np.append(np.linspace(9, 5, 10), np.zeros(30))
    assert_solves(block_diag(with_values(values[:10]), np.zeros((30, 30))), values, 20)


@pytest.mark.parametrize("n", [400, 407, 424])
@pytest.mark.usefixtures("two_threads")
def test_clear_outliers_are_found_in_the_top_half_of_the_band(monkeypatch, n):
    monkeypatch.delattr(GramEigen, "_from_whole_band")
    values = np.append(np.linspace(30, 10, 24), np.linspace(2, 1, n - 24))
    assert_solves(with_values(values), values, 20, n_expected=20)


@pytest.mark.usefixtures("two_threads")
def test_so_are_the_top_vectors_of_a_slowly_falling_spectrum(monkeypatch):
    monkeypatch.delattr(GramEigen, "_from_whole_band")
    values = 100 / (10 + np.arange(800))
    assert_solves(with_values(values), values, 60, n_expected=60)


@pytest.mark.usefixtures("two_threads")
def test_more_vectors_than_were_expected():
    values = np.append(np.linspace(30, 10, 24), np.linspace(2, 1, 376))
    assert_solves(with_values(values), values, 40, n_expected=20)


@pytest.mark.usefixtures("two_threads")
def test_a_vector_that_reaches_past_the_middle_keeps_its_tail():
    """The tail is within the tolerance of the last check, and well above rounding."""
    diagonal = np.append(np.linspace(30, 10, 24), np.linspace(2, 1, 104))
    gram, (a, b) = np.diag(np.roll(diagonal, 40)), (63, 64)
    gram[a, a], gram[b, b], gram[a, b], gram[b, a] = 40, 39.9, 2e-4, 2e-4
    found = GramEigen(gram, 1).vectors(1)
    assert abs(found[b, 0] / found[a, 0]) == pytest.approx(2e-4 / 0.1, rel=1e-3)


@pytest.mark.parametrize("hidden", [50, 14.01])
@pytest.mark.usefixtures("two_threads")
def test_an_outlier_that_the_top_half_knows_nothing_of(hidden):
    top, bottom = np.append(np.arange(33.0, 9, -1), np.linspace(2, 1, 232)), np.linspace(2, 1, 144)
    bottom[0] = hidden
    values = np.sort(np.append(top, bottom))[::-1]
    assert_solves(block_diag(with_values(top), with_values(bottom)), values, 20, n_expected=20)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("two_threads")
def test_a_top_half_of_zeros():
    values = np.append(np.linspace(9, 1, 64), np.zeros(64))
    assert_solves(block_diag(np.zeros((64, 64)), with_values(values[:64])), values, 10, n_expected=10)


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x[:, np.arange(x.shape[1]) % 9], lambda x: x * np.inf, lambda x: np.roll(x, 1, axis=0)],
)
@pytest.mark.usefixtures("two_threads")
def test_lapack_takes_over_from_vectors_that_failed(monkeypatch, spoil):
    monkeypatch.setattr(gram_eigen, "SymmetricEigen", SymmetricEigen, raising=False)
    monkeypatch.setattr(gram_eigen, "band_vectors", lambda *arguments: spoil(band_vectors(*arguments)))
    values = np.linspace(9, 1, 130)
    assert_solves(with_values(values), values, 10, n_expected=10)


def test_the_vectors_of_a_band_stand_an_error_in_its_values():
    n, waves = 100, np.arange(1, 12)
    angles = np.pi * waves / (n + 1)
    expected = np.sqrt(2 / (n + 1)) * np.sin(np.arange(1, n + 1)[:, None] * angles)
    # Its sixteenth power fills the band, and has the same vectors.
    power = np.pad(np.linalg.matrix_power(2 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1), 16), (0, 28))
    pairs = np.array([[power[i : i + 16, j : j + 16] for j in (i, i + 16)] for i in range(0, n, 16)])
    found = band_vectors(pairs, n, (2 + 2 * np.cos(angles)) ** 16 * (1 + 1e-6), 2)
    assert_close(found / np.linalg.norm(found, axis=0) * np.sign(found[0]), expected, 1e-6)


def test_a_value_of_zero_is_no_pivot():
    pairs = np.zeros((1, 2, 16, 16))
    pairs[0, 0] = np.diag(np.arange(15.0, -1, -1))
    found = band_vectors(pairs, 16, np.arange(15.0, -1, -1), 1)
    assert_close(np.abs(found / np.linalg.norm(found, axis=0)), np.eye(16), 1e-9)


def test_values_that_rounding_has_tied_give_two_directions():
    pairs = np.zeros((1, 2, 16, 16))
    for near in np.linspace(0, 2e-7, 201):
        pairs[0, 0] = np.diag([1 + near, 1 + 4e-7, *np.linspace(0.5, 0.1, 14)])
        found = band_vectors(pairs, 16, np.ones(2), 1)
        assert np.linalg.cond(found / np.linalg.norm(found, axis=0)) < 1e4


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-2])
def test_close_values_get_orthogonal_vectors_in_double_precision(gap):
    values = np.append(9 - gap * np.arange(3), np.linspace(8, -5, 200))
    found = SymmetricEigen(symmetric := with_values(values)).vectors(10)
    assert_close(found.T @ found, np.eye(10), 1e-12)
    assert_close(symmetric @ found, found * values[:10], 1e-12)


@pytest.mark.parametrize("n_parts", [2, 3, 7])
@pytest.mark.parametrize("nap", [0, 1e-3])
def test_threads_give_the_same_bits_in_whatever_order_they_come(monkeypatch, n_parts, nap):
    monkeypatch.setattr(band, "count_parts", lambda side: n_parts)
    monkeypatch.setattr(tickets, "_NAP_SECONDS", nap)
    values = np.linspace(9, 1, 500)
    gram = with_values(values)
    assert_solves(gram, values, 10)
    together = [band.Band(gram).pairs for _ in range(5)]
    monkeypatch.setattr(tickets, "in_parts", lambda task, n_parts: task(0, n_parts))
    alone = band.Band(gram).pairs
    assert all(np.array_equal(each, alone) for each in together)


def test_twisted_vectors_are_those_of_the_second_difference(monkeypatch):
    monkeypatch.delattr(vectors, "lapack_vectors")
    n, waves = 100, np.arange(1, 9)
    angles = np.pi * waves / (n + 1)
    expected = np.sqrt(2 / (n + 1)) * np.sin(np.arange(1, n + 1)[:, None] * angles)
    found = vectors.top_vectors(np.full(n, 2.0), np.ones(n - 1), 2 + 2 * np.cos(angles) + 1e-9, 0.01)
    assert_close(found * np.sign(found[0]), expected, 1e-5)


def test_twisted_vectors_may_lie_anywhere(monkeypatch):
    monkeypatch.delattr(vectors, "lapack_vectors")
    rng = np.random.default_rng(0)
    diagonal, off = rng.uniform(2, 9, 300), rng.uniform(-1, 1, 299)
    values, expected = np.linalg.eigh(np.diag(diagonal) + np.diag(off, -1))
    found = vectors.top_vectors(diagonal, off, values[:-9:-1] + 1e-9, 0.01)
    assert_close(np.abs(found.T @ expected[:, :-9:-1]), np.eye(8), 1e-5)


@pytest.mark.parametrize("strength", [0, 1])
def test_genes_that_are_sums_of_others_add_nothing_to_the_bulk(strength):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 800)) + strength * rng.normal(size=(1500, 1)) * rng.normal(size=800)
    x = np.column_stack([x, x[:, :6] + x[:, 400:406]])
    expected = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[:800]
    with no_doubts():
        found = fitted(x.astype(np.float32)).uns["fdr_pca"]["singular_values"]
    assert_close(found, expected, 1e-5)
