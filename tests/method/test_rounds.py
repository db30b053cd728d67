import numpy as np
import pytest
from scipy.linalg import orth

from scfdrpca._method.factors import factor_round
from tests.support import assert_close

N_CELLS, N_GENES = 2000, 200


def spoiled(start, kind):
    if kind == "near copies":
        return start + 300 * start[:, :1] * (np.arange(start.shape[1]) > 0)
    if kind == "copy":
        return np.column_stack([start, start[:, 0]])
    if kind == "leaning":
        return start + 0.5 * np.roll(start, 1, axis=1)
    return start * np.geomspace(1, kind, start.shape[1])


@pytest.mark.parametrize("kind", [1, 1e-22, 1e25, "leaning", "near copies", "copy"])
@pytest.mark.parametrize(("dtype", "share"), [(np.float32, 1e-5), (np.float64, 1e-8)])
def test_a_round_depends_only_on_the_span_of_its_start(kind, dtype, share):
    rng = np.random.default_rng(0)
    noise, signal = rng.lognormal(0, 1, N_GENES), rng.normal(size=(N_GENES, 3)) * [1, 0.7, 0.4]
    covariance = np.diag(noise) + signal @ signal.T
    start = np.column_stack([signal, rng.normal(size=(N_GENES, 9))]) + 0.1 * rng.normal(size=(N_GENES, 12))
    basis = orth(start / np.sqrt(noise)[:, None]) / np.sqrt(noise)[:, None]
    strengths, rotation = np.linalg.eigh(basis.T @ covariance @ basis)
    weights = basis @ rotation[:, -3:]

    found = factor_round(lambda v: covariance @ v, spoiled(start, kind), noise, N_CELLS, np.dtype(dtype))
    assert_close(found.strengths, strengths[:-4:-1], share)
    assert_close(found.loadings @ found.weights.T, covariance @ weights / strengths[-3:] @ weights.T, share)
