import re

import anndata as ad
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import scfdrpca
from tests.support import counts, leaves, no_doubts, result, slots, spiked

seeds = st.integers(0, 10**6)
options = st.fixed_dictionaries(
    {"side": st.sampled_from(["genes", "cells", "both"]), "noise": st.sampled_from(["equal", "unequal"])}
)


@st.composite
def matrices(draw):
    strengths = draw(st.lists(st.floats(0.5, 10), max_size=5))
    x = spiked(draw(st.integers(30, 150)), draw(st.integers(30, 150)), strengths, draw(seeds))[0]
    return x * np.random.default_rng(draw(seeds)).lognormal(sigma=0.3, size=x.shape[1])


def assert_same_selection(first, second):
    assert (first["n_comps"], first["rank"]) == (second["n_comps"], second["rank"])
    np.testing.assert_allclose(first["fdr"], second["fdr"], atol=1e-6)


@given(matrices(), st.floats(-12, 12), options)
def test_units_do_not_matter(x, exponent, options):
    assert_same_selection(result(x * 10**exponent, **options), result(x, **options))


@given(matrices(), seeds, options)
def test_order_does_not_matter(x, seed, options):
    rng = np.random.default_rng(seed)
    assert_same_selection(
        result(rng.permutation(rng.permutation(x), axis=1), **options), result(x, **options)
    )


@given(matrices(), st.lists(st.floats(0.001, 0.999), min_size=2, max_size=4), options)
def test_k_never_falls_as_alpha_grows(x, alphas, options):
    kept = [result(x, alpha, **options)["n_comps"] for alpha in sorted(alphas)]
    assert kept == sorted(kept)


@given(matrices())
def test_curves_are_shares_and_the_rank_is_within_the_outliers(x):
    found = result(x)
    assert found["rank"] <= found["n_outliers"] == result(x, noise="equal")["rank"]
    for side in ("fdr_genes", "fdr_cells"):
        assert 0 <= found[side].min() <= found[side].max() <= 1


@settings(max_examples=200)
@given(
    shape=st.tuples(st.integers(5, 160), st.integers(5, 160)),
    dtype=st.sampled_from([bool, np.uint8, np.int16, np.int64, np.float32, np.float64]),
    kind=st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_matrix, sparse.csc_array]),
    density=st.sampled_from([0.01, 0.1, 1]),
    seed=seeds,
    options=options,
    more=st.fixed_dictionaries(
        {
            "zero_center": st.booleans(),
            "svd_solver": st.sampled_from(["auto", "block_lanczos", "arpack"]),
            "rank": st.sampled_from([None, None, 3]),
            "alpha": st.sampled_from([0.05, 0.5]),
        }
    ),
)
def test_no_crash_and_no_nan(shape, dtype, kind, density, seed, options, more):
    x = counts(*shape, seed=seed) * (np.random.default_rng(seed).random(shape) < density)
    adata, refusal = ad.AnnData(kind(x.astype(dtype))), ""
    try:
        with no_doubts():
            scfdrpca.tl.fdr_pca(adata, check_values=False, **options, **more)
    except ValueError as error:
        refusal = str(error)
    if refusal:
        assert re.search("too small|no values", refusal) or "constant" in refusal
        assert not slots(adata)
        return
    numbers = [value for value in slots(adata).values() if not isinstance(value, str)]
    assert all(np.isfinite(value).all() for value in numbers)
    assert all(value is not None and not isinstance(value, tuple) for value in leaves(adata.uns).values())
