import anndata as ad
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from scfdrpca.pp import normalize_depth
from tests.pp.support import FORMS, dense, logged, unchanged, unequal
from tests.support import assert_close, peak_bytes, saved


def by_summing(count, total, depth, target):
    kept = np.arange(count + 1)
    chances = stats.binom.pmf(kept, count, min(depth / total, 1))
    return chances @ np.log1p(kept * target / min(depth, total))


@given(
    counts=st.lists(st.integers(0, 5) | st.integers(0, 3000), min_size=2, max_size=8).filter(any),
    depth=st.floats(1, 1e4),
    target=st.floats(1, 1e6),
)
def test_values_are_the_binomial_mean_of_the_logarithm(counts, depth, target):
    adata = ad.AnnData(np.array([counts]))
    normalize_depth(adata, depth=depth, target_sum=target)
    expected = [by_summing(count, sum(counts), depth, target) for count in counts]
    np.testing.assert_allclose(adata.X[0], expected, rtol=2e-5, atol=1e-8)


@pytest.mark.parametrize("depth", [np.inf, 1e9])
def test_a_depth_that_no_cell_reaches_gives_scanpys_values(depth):
    counts = unequal()
    found = normalize_depth(counts, depth=depth, target_sum=1e4, copy=True)
    assert_close(dense(found.X), dense(logged(counts, 1e4).X), 1e-6)


def test_means_do_not_follow_the_depth():
    rng = np.random.default_rng(0)
    profile = rng.dirichlet(np.full(200, 0.5))
    counts = ad.AnnData(rng.multinomial(np.repeat([300, 3000], 2000), profile))

    def largest_t(x):
        varies = x.any(axis=0)
        return np.abs(stats.ttest_ind(x[:2000, varies], x[2000:, varies], equal_var=False).statistic).max()

    assert largest_t(logged(counts).X) > 20
    assert largest_t(normalize_depth(counts, copy=True).X) < 5


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_and_leaves_the_counts(form):
    adata = unequal()
    expected = normalize_depth(adata, copy=True)
    adata.X = counts = FORMS[form](adata.X)
    normalize_depth(adata)
    assert isinstance(adata.X, da.Array) == ("dask" in form)
    assert sparse.issparse(adata.X) == sparse.issparse(counts)
    assert adata.X.dtype == np.float32
    np.testing.assert_array_equal(dense(adata.X), dense(expected.X))
    np.testing.assert_array_equal(dense(counts), dense(unequal().X))


def test_sparse_counts_are_never_dense():
    x = sparse.random_array((4000, 20_000), density=0.002, format="csr", rng=0)
    x.data[:] = 1
    adata = ad.AnnData(x)
    assert peak_bytes(lambda: normalize_depth(adata)) < 4000 * 20_000 / 4


@pytest.mark.parametrize("n_empty", [0, 5, 40])
def test_nearly_empty_cells_do_not_lower_the_depth(n_empty):
    adata = unequal()
    x = dense(adata.X)
    x[:n_empty] = np.random.default_rng(0).binomial(x[:n_empty].astype(int), 0.005)
    adata.X = x
    normalize_depth(adata)
    assert adata.uns["normalize_depth"]["depth"] == x[n_empty:].sum(axis=1).min()
    np.testing.assert_array_equal(adata.obs["fdr_total_counts"], x.sum(axis=1))
    assert np.isfinite(adata.X).all()


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
@pytest.mark.parametrize("layer", [None, "spliced"])
def test_only_the_named_matrix_of_a_view_changes(layer):
    adata = unequal()
    adata.layers["spliced"] = dense(adata.X)
    with unchanged(adata):
        view = adata[:300]
        normalize_depth(view, layer=layer)
    changed, kept = (view.layers["spliced"], view.X) if layer else (view.X, view.layers["spliced"])
    np.testing.assert_array_equal(dense(kept), dense(adata.X)[:300])
    np.testing.assert_array_equal(dense(changed), dense(normalize_depth(adata[:300], copy=True).X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 0}, "depth must be"),
        ({"depth": np.nan}, "depth must be"),
        ({"target_sum": np.inf}, "positive"),
        ({"layer": "absent"}, "not in adata.layers"),
        ({"layer": "logged"}, "does not hold counts"),
        ({"layer": "zeros"}, "only zeros"),
    ],
)
def test_bad_input_changes_nothing(options, message):
    adata = unequal()
    adata.layers["logged"], adata.layers["zeros"] = adata.X.log1p(), adata.X * 0
    with unchanged(adata), pytest.raises(ValueError, match=message):
        normalize_depth(adata, **options)


def test_a_backed_file_is_not_rewritten(tmp_path):
    path = saved(unequal(), tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match="recipe_fdr"):
        normalize_depth(ad.read_h5ad(path, backed="r+"))
