import os

import numpy as np
import pytest
from scipy import sparse

from benchmarks import data, paper
from scfdrpca import simulate
from scfdrpca.simulate._planted import PlantedTruth, depth_groups
from tests.support import assert_close, expression

#: The mean square of an entry, times n. W has a mean squared singular value of 4/3 (Fisher) or 5 (Uniform).
MEAN_SQUARES = {
    "Wigner": 1,
    "Wishart": 1.5,
    "WishartFactor": 1 / 2,
    "Fisher": 2 / 3,
    "FisherFactor": 2 / 3,
    "Uniform": 5 / 2,
    "UniformFactor": 5 / 2,
}


@pytest.mark.parametrize("ensemble", simulate.ENSEMBLES)
def test_noise_has_its_scale_and_shape(ensemble):
    x = simulate.noise(ensemble, 500)
    assert 500 * np.mean(x**2) == pytest.approx(MEAN_SQUARES[ensemble], rel=0.08)
    assert x.shape == (500, 1000) if ensemble.endswith("Factor") else np.allclose(x, x.T)


def test_signal_strengths():
    well, barely, entangled = (simulate.signal_strengths("Fisher", regime) for regime in simulate.REGIMES)
    assert (len(well), well[0], barely[0], entangled[9]) == pytest.approx((20, 12.4, 11.4, 1.4))


def test_the_true_fdr_matches_the_closed_form():
    run = simulate.monte_carlo("Wigner", np.array([4.0, 2.0]), 400, repetitions=20)
    np.testing.assert_allclose(run.true_fdr.mean(axis=0)[:2], [1 / 16, (1 / 16 + 1 / 4) / 2], atol=0.01)
    assert run.selected_fdr(0.1) == pytest.approx(1 / 16, abs=0.01)
    assert run.selected_fdr(0.01) == 0


@pytest.mark.parametrize("regime", simulate.REGIMES)
@pytest.mark.parametrize("ensemble", simulate.ENSEMBLES)
def test_the_fdr_is_controlled(ensemble, regime):
    # Wishart's rank estimate varies from draw to draw, so its mean needs more of them.
    run = simulate.monte_carlo(ensemble, regime, 1000, repetitions=25 if ensemble == "Wishart" else 4)
    for alpha in (0.05, 0.1, 0.2):
        assert 0 < run.selected_fdr(alpha) <= alpha + 0.01


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_shuffling_keeps_each_gene_and_breaks_their_ties(kind):
    x = expression()
    shuffled = simulate.shuffle_genes(kind(x))
    assert type(shuffled) is type(kind(x))
    shuffled = sparse.csr_matrix(shuffled).toarray()
    np.testing.assert_array_equal(np.sort(shuffled, axis=0), np.sort(x, axis=0))
    assert np.linalg.norm(np.corrcoef(shuffled.T), 2) < 1.1 * (1 + np.sqrt(200 / 600)) ** 2


def test_planted_cells_come_from_their_group():
    groups = depth_groups(np.arange(90) % 2, np.arange(90.0))
    np.testing.assert_array_equal(groups, 3 * (np.arange(90) % 2) + np.arange(90) // 30)
    x = 10 * groups[:, None] + np.random.default_rng(0).random((90, 40))
    draw = PlantedTruth(x, groups).draw(np.random.default_rng(1), 900)
    assert np.bincount(draw.groups).tolist() == [150] * 6
    assert (draw.x // 10 == draw.groups[:, None]).all()


def test_the_planted_truth_is_the_group_means():
    x, groups = expression(), np.arange(600) % 5
    means = np.array([x[groups == group].mean(axis=0, dtype=float) for group in range(5)])[groups]
    u, _, vt = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
    draw = PlantedTruth(x, groups).draw(np.random.default_rng(0))
    assert_close(draw.true_fdr(vt[:5].T, u[:, :5], "genes"), [0, 0, 0, 0, 0.2])
    within = np.where(np.arange(600) < 300, 1.0, -1.0)
    assert_close(draw.true_fdr(vt[:2].T, np.column_stack([u[:, 0], within]), "cells"), [0, 0.5])


def test_the_papers_figures_are_drawn(tmp_path, capsys):
    paper.main(["--small", "--out", str(tmp_path)])
    expected = {"fd_against_fdr", "wrong_rank", "scree_and_spacings", "indian_pines", *simulate.ENSEMBLES}
    expected |= {"pbmc3k"} if os.environ.get(data.VARIABLE) else set()
    assert {path.stem for path in tmp_path.glob("*.png")} == expected
    assert capsys.readouterr().out.count("| UniformFactor | entangled |") == 2
