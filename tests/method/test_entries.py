"""Each part of the estimate under unequal noise, against a simulated truth."""

import numpy as np
import pytest

from scfdrpca._method import unequal_noise
from scfdrpca._method.factors import Factors, factor_model
from scfdrpca._method.unequal_noise import entry_pass
from tests.linalg.support import decomposed
from tests.support import result, spiked

SEEDS = range(4)


def parts(x, rank):
    """The estimate's parts for the top components, in the units of ``x``."""
    found = decomposed(x)
    sigma, loadings = found.spectrum.values[:rank], found.loadings[:, :rank]
    model = factor_model(found, rank)
    noise, _ = entry_pass(found, model, np.arange(rank), rank, lambda block: np.empty((block.shape[0], 0)))
    genes, own = noise.genes, noise.components
    sums, local_noise, chance = own.sums, own.local, own.chance
    beta = unequal_noise.bulk_response(found.spectrum, np.zeros(rank), genes.total.sum())
    return {
        "entries": unequal_noise.entry_overlaps(sigma, beta, sums)[0],
        "local": unequal_noise.local_bounds(sigma, local_noise),
        "bounds": model.bounds(sigma, loadings),
        "local noise": {side: each * found.products.unit**2 for side, each in local_noise.items()},
        "chance": chance,
        "gene noise": genes.total * found.products.unit**2,
    }


def true_overlaps(x, cells, genes, rank):
    u, _, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return {"genes": ((vt[:rank] @ genes) ** 2).sum(axis=1), "cells": ((u.T[:rank] @ cells) ** 2).sum(axis=1)}


def profile(kind, shape, seed):
    rng = np.random.default_rng(seed)
    rows, columns = (rng.uniform(0.4, 1.5, n) for n in shape)
    # A tenth of the entries hold all the noise, or the noise is large where row and column are alike.
    rare = (rng.random(shape) < 0.1) * 10**0.5
    patches = 0.5 + (np.arange(shape[0])[:, None] % 4 == np.arange(shape[1]) % 4) * 1.3
    return {"cells": rows[:, None], "genes": columns, "rare": rare, "patches": patches}[kind]


@pytest.mark.parametrize("shape", [(900, 300), (300, 900)])
@pytest.mark.parametrize("kind", ["cells", "genes", "rare", "patches"])
def test_the_entry_formula_alone_gives_both_overlaps(kind, shape):
    errors = []
    for seed in SEEDS:
        x, cells, genes = spiked(*shape, (4, 2.6, 1.8), seed, profile(kind, shape, seed))
        found, true = parts(x, 3)["entries"], true_overlaps(x, cells, genes, 3)
        errors.append([found[side] - true[side] for side in true])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.035


@pytest.mark.parametrize(("shape", "side", "other"), [((600, 200), "genes", 1), ((200, 600), "cells", 0)])
def test_the_entry_formula_follows_a_signal_that_sits_where_the_noise_is_low(shape, side, other):
    """Then the vector is not signal plus even noise, and only each line's own feedback gives its overlap."""
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        vectors = [np.linalg.qr((v := rng.normal(size=(n, 1))) - v.mean())[0] for n in shape]
        scale = np.expand_dims(np.where(np.arange(200) % 2, 1.5, 0.3), 1 - other)
        x = 2.2 * vectors[0] @ vectors[1].T + scale * rng.normal(size=shape) / 600**0.5
        errors.append(parts(x, 1)["entries"][side] - true_overlaps(x, *vectors, 1)[side])
    assert abs(np.mean(errors)) < 0.015


@pytest.mark.parametrize("shape", [(3000, 30), (30, 3000)])
def test_residuals_are_corrected_for_leverage(shape):
    """Four factors take 4 of the shorter side's 30 degrees of freedom."""
    x = spiked(*shape, (9, 8, 7, 6))[0]
    expected = (shape[0] - 1) * shape[1] / 3000
    assert parts(x, 4)["gene noise"].sum() == pytest.approx(expected, rel=0.03)


def test_a_few_huge_entries_are_not_counted_twice():
    errors = []
    for seed in SEEDS:
        scale = (np.random.default_rng(seed).random((2000, 300)) < 0.002) * 0.002**-0.5
        x, cells, genes = spiked(2000, 300, (4, 3, 2.6), seed, scale + 0.1)
        errors.append(parts(x, 3)["entries"]["genes"] - true_overlaps(x, cells, genes, 3)["genes"])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.025


@pytest.mark.parametrize(("shape", "axis"), [((2000, 400), 0), ((400, 2000), 1)])
def test_the_factors_bound_a_second_bulk_on_both_sides(shape, axis):
    scale = np.expand_dims(np.where(np.arange(400) < 40, 4, 1), axis)
    x, cells, genes = spiked(*shape, (9, 8, 7), noise_scale=scale)
    bounds, true = parts(x, 40)["bounds"], true_overlaps(x, cells, genes, 40)
    for side in true:
        assert (bounds[side] > true[side] - 0.02).all()
        assert bounds[side][3:].max() < 0.15


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("shape", "n_noisy", "factor"),
    [
        ((100, 2000), 3, 3),
        ((100, 2000), 3, 10),
        ((100, 2000), 20, 1.5),
        ((40, 1000), 10, 2),
        ((600, 300), 3, 5),
    ],
)
def test_a_noisy_cell_is_no_signal(shape, n_noisy, factor, seed):
    x = spiked(*shape, (), seed, np.where(np.arange(shape[0]) < n_noisy, factor, 1)[:, None])[0]
    assert result(x, 0.2, side="cells", noise="equal")["n_comps"] > 0
    found = result(x, 0.2)
    assert min(found["fdr_genes"].min(), found["fdr_cells"].min()) > 0.2


def test_noisy_cells_among_more_than_are_looked_at():
    x = np.random.default_rng(0).normal(size=(2000, 1000))
    x[[5, 900, 1999]] *= 5
    found = result(x, 0.2)
    assert (found["n_outliers"] >= 3, found["n_comps"], found["rank"]) == (True, 0, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_signal_survives_beside_noisy_cells(seed):
    scale = np.where(np.arange(100) < 3, 2, 1)[:, None]
    x, cells, genes = spiked(100, 2000, (8, 6, 4), seed, scale)
    found = result(x, 0.1, side="cells")
    assert (found["n_comps"], found["rank"], found["n_outliers"]) == (3, 3, 6)
    np.testing.assert_allclose(found["overlap_cells"], true_overlaps(x, cells, genes, 6)["cells"], atol=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_loud_cells_pull_on_the_mean_is_no_factor(seed):
    x = spiked(60, 3000, (), seed, np.where(np.arange(60) == 0, 8, 1)[:, None])[0]
    assert parts(x, 1)["bounds"]["genes"][0] < 0.1


@pytest.mark.parametrize("shape", [(900, 300), (300, 900)])
def test_the_local_bound_is_the_overlap_under_even_noise(shape):
    errors = []
    for seed in SEEDS:
        x, cells, genes = spiked(*shape, (4, 2, 1.3), seed)
        found, true = parts(x, 3)["local"], true_overlaps(x, cells, genes, 3)
        errors.append([found[side] - true[side] for side in true])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.035


@pytest.mark.parametrize("scale", [None, "noise"])
@pytest.mark.parametrize(("n_cells", "n_genes", "factor"), [(200, 100, 4), (400, 30, 5), (40, 40, 6)])
def test_genes_that_are_noisy_in_one_type_of_cell_are_no_signal(n_cells, n_genes, factor, scale):
    credits = []
    for seed in SEEDS:
        noise = np.ones((2000, 400))
        noise[:n_cells, :n_genes] = factor
        found = result(spiked(2000, 400, (30, 25, 20), seed, noise)[0], 0.2, scale=scale)
        assert found["n_comps"] >= 3
        credits.append([found[f"overlap_{side}"][3:].sum() for side in ("genes", "cells")])
    # At alpha 0.2, three true components and this much false credit would let in a fourth.
    assert np.mean(credits, axis=0).max() < 0.2


@pytest.mark.parametrize("shape", [(1500, 100), (100, 1500)])
def test_even_noise_falls_into_the_subspace_by_its_share_of_the_dimensions(shape):
    """Each line counts by one less its leverage, which is that share too."""
    chance = parts(spiked(*shape, np.linspace(8, 4, 10))[0], 20)["chance"]
    for side, share in zip(("cells", "genes"), 10 / np.array(shape), strict=True):
        assert chance[side][10:].mean() == pytest.approx(share * (1 - share), rel=0.06)


@pytest.mark.parametrize(("shape", "side"), [((3000, 100), "genes"), ((100, 3000), "cells")])
def test_noisy_lines_are_credited_with_what_they_share_with_the_signal(shape, side):
    scale, errors = np.expand_dims(np.where(np.arange(100) < 4, 3, 1), int(side == "cells")), []
    for seed in SEEDS:
        x, cells, genes = spiked(*shape, np.linspace(4, 2.2, 10), seed, scale)
        errors.append(result(x)[f"overlap_{side}"][:14] - true_overlaps(x, cells, genes, 14)[side])
    assert abs(np.mean(errors)) < 0.01


@pytest.mark.parametrize("shape", [(1200, 400), (400, 1200)])
def test_signal_with_no_wide_gap_below_it_is_credited(shape):
    estimated, true = [], []
    for seed in SEEDS:
        x, cells, genes = spiked(*shape, (6, *np.linspace(1.4, 1, 8)), seed, profile("genes", shape, seed))
        found = result(x)
        behind = slice(found["n_outliers"], 9)
        estimated.append(found["overlap_genes"][behind].sum())
        true.append(true_overlaps(x, cells, genes, 9)["genes"][behind].sum())
        assert found["rank"] <= found["n_outliers"]
    assert 0.5 * sum(true) < sum(estimated) < sum(true)


@pytest.mark.parametrize("caution", [{"gap_factor": 2}, {"max_rank": 1}, {"rank": 1}])
def test_a_cautious_rule_credits_its_outliers_alone(caution):
    x = spiked(1200, 400, (6, *np.linspace(1.4, 1, 8)), 0, profile("genes", (1200, 400), 0))[0]
    found = result(x, **caution)
    assert len(found["overlap_genes"]) == found["n_outliers"] == 1


def test_the_noise_that_false_factors_take_is_put_back():
    """The components of a noisy block, against the variances that the noise was drawn with."""
    ratios, scale = {"genes": [], "cells": []}, np.ones((2000, 400))
    scale[:40, :40] = 6
    for seed in SEEDS:
        x = spiked(2000, 400, (30, 25, 20), seed, scale)[0]
        u, _, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
        found, variances = parts(x, 8)["local noise"], scale**2 / 2000
        for side, squares, noise in (
            ("genes", vt[3:8] ** 2, variances.sum(axis=0)),
            ("cells", u.T[3:8] ** 2, variances.sum(axis=1)),
        ):
            true = (squares * ((1 - squares) * noise + squares * noise.mean())).sum(axis=1)
            ratios[side].append(found[side][3:] / true)
    assert [np.mean(each) for each in ratios.values()] == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize(("energy", "is_real"), [(4.05, False), (6, True)])
def test_a_factor_must_clear_the_edge_of_the_noise_that_is_put_back(energy, is_real):
    """With a noise of 1 on each side the edge is 4. A factor near it takes about 1 more, from ten lines."""
    loadings, tenth = np.full((10, 1), 10**-0.5), np.full((1, 1), 0.1)
    factors = Factors(loadings, loadings, np.array([energy]), 1, loadings, np.ones(10))
    weighed = unequal_noise.WeighedFactors(
        factors, np.ones(10), loadings.T**2, unequal_noise.CellSums(np.ones(1), tenth, tenth)
    )
    assert weighed.chance_shares()["cells"][0] == 0.1 * is_real


def test_a_lone_noisy_gene_makes_no_local_bulk():
    """Its noise is 25, and that of 299 others is 1."""
    x = spiked(3000, 300, (), noise_scale=np.where(np.arange(300), 1, 5))[0]
    assert parts(x, 1)["local noise"]["genes"][0] == pytest.approx(324 / 300, abs=0.2)
