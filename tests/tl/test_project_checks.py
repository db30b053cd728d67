"""A query that was prepared otherwise than its reference gets cause and cure, and a sound one silence."""

import warnings
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from scfdrpca import FDRWarning
from scfdrpca.tl import project, reselect
from tests.support import fitted, loaded, no_doubts, saved, untouched

N_GENES, TARGET = 900, 2000
RATES = np.random.default_rng(0).lognormal(-1, 1.2, N_GENES) * np.random.default_rng(1).lognormal(
    0, 0.7, (5, N_GENES)
)
# Each type has 20 markers, which the others wholly lack.
RATES[:, :100] = 2.0 * (np.arange(100) // 20 == np.arange(5)[:, None])
MASK = np.arange(N_GENES) % 9 > 0


def raw(n_cells=400, depth=1.0, seed=1):
    rng, types = np.random.default_rng(seed), np.arange(n_cells) % 5
    x = rng.poisson(RATES[types] * depth * rng.lognormal(0, 0.3, (n_cells, 1))).astype(np.float32)
    obs = pd.DataFrame({"type": types, "batch": np.where(np.arange(n_cells) % 2, "a", "b")})
    var = pd.DataFrame(index=[f"gene{j}" for j in range(N_GENES)])
    return ad.AnnData(sparse.csr_matrix(x), obs.set_axis(obs.index.astype(str)), var)


def logged(target=TARGET, **options):
    adata = raw(**options)
    sc.pp.normalize_total(adata, target_sum=target)
    sc.pp.log1p(adata)
    return adata


def with_values(adata, change):
    x = adata.X.toarray() if sparse.issparse(adata.X) else adata.X.copy()
    return ad.AnnData(change(x), adata.obs.copy(), adata.var[[]].copy())


def scaled(adata, **options):
    adata = with_values(adata, np.asarray)
    sc.pp.scale(adata, **options)
    return adata


def one_type(adata):
    return adata[adata.obs["type"] == 0].copy()


@cache
def reference(kind):
    adata = logged(n_cells=600, seed=0)
    if kind == "masked":
        return fitted(adata, mask_var=MASK, scale="noise")
    if kind == "covariates":
        return fitted(adata, covariates="batch")
    if kind == "uncentred":
        return fitted(adata, zero_center=False)
    options = {"scaled": {"max_value": 10}, "divided": {"zero_center": False}}
    adata = with_values(adata[:, MASK], np.asarray)
    return fitted(scaled(adata, **options[kind]) if kind in options else adata)


def made_like(kind, query):
    """The query after the reference's scaling, if it had any."""
    var = reference(kind).var
    if "std" not in var:
        return query
    mean, deviation = var["mean"].to_numpy() * (kind == "scaled"), var["std"].to_numpy()
    limit = 10 if kind == "scaled" else np.inf
    return with_values(query[:, var.index], lambda x: np.clip((x - mean) / deviation, -limit, limit))


def as_format_2(adata):
    adata = adata.copy()
    entry = adata.uns["fdr_pca"]
    entry["format_version"] = 2
    del entry["basis"]["traits"]
    entry["basis"]["fingerprint"] = {"values": "", "genes": entry["basis"]["fingerprint"]["genes"]}
    return adata


def notices(query, adata):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FDRWarning)
        project(query, adata, check_values=False, copy=True)
    return " ".join(str(each.message) for each in caught if each.category is FDRWarning)


def padded(adata):
    return with_values(adata, lambda x: x * (np.arange(x.shape[1]) % 4 > 0))


def without_markers(x):
    x[:, :100:2] = 0
    return x


KINDS = ["masked", "subset", "covariates", "uncentred", "scaled", "divided"]
SOUND = {
    "all types": logged,
    "one type": lambda: one_type(logged()),
    "one cell": lambda: logged(n_cells=1),
    "five cells": lambda: logged(n_cells=5),
    "shallow": lambda: logged(depth=0.2),
    "deep, one type": lambda: one_type(logged(depth=5)),
    "most of the reference": lambda: logged(n_cells=600, seed=0)[10:].copy(),
}
FAULTS = {
    "larger target": (lambda: logged(1e4), r"about (4\.[6-9]|5\.[0-3]|5) times.*target_sum=1e4"),
    "smaller target": (lambda: one_type(logged(TARGET / 2)), r"about 0\.(4[6-9]|5[0-4]?) times.*target_sum"),
    "padded": (lambda: padded(logged()), "filled with zeros.*Drop those genes"),
    "padded, one type": (lambda: padded(one_type(logged())), "filled with zeros"),
    "markers padded": (lambda: with_values(logged(n_cells=900), without_markers), "filled with zeros"),
    "no logarithm": (lambda: with_values(logged(), np.expm1), "the query is not.*log1p"),
    "names in another order": (lambda: with_values(logged(), np.fliplr), "not to be the same genes.*IDs"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", SOUND.values(), ids=SOUND)
def test_sound_queries_are_quiet(make, kind):
    query = made_like(kind, make())
    assert notices(query, reference(kind)) == notices(query, as_format_2(reference(kind))) == ""


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("make", "message"), FAULTS.values(), ids=FAULTS)
def test_each_fault_is_named(make, message, kind):
    query = made_like(kind, make())
    with untouched(query), pytest.raises(ValueError, match=message):
        project(query, reference(kind))


@pytest.mark.parametrize("form", [lambda adata: adata, as_format_2], ids=["current", "format 2"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [("scaled", {}), ("scaled", {"max_value": 10}), ("divided", {"zero_center": False})],
)
def test_a_query_scaled_by_itself(kind, options, form):
    query = scaled(one_type(logged()), **options)
    assert "scaled or centred by itself" in notices(query, form(reference(kind)))


def test_a_part_of_a_query_that_was_scaled_by_itself():
    assert "by itself" in notices(scaled(one_type(logged()))[:3].copy(), reference("scaled"))


@pytest.mark.parametrize("options", [{}, {"zero_center": False}])
@pytest.mark.parametrize("form", [lambda adata: adata, as_format_2], ids=["current", "format 2"])
def test_cells_that_were_scaled_together_are_quiet(options, form):
    both = scaled(logged(n_cells=900), **options)
    adata = form(fitted(both[:500].copy()))
    assert [notices(query, adata) for query in (both, both[500:], one_type(both[500:]))] == [""] * 3


def test_residuals_of_the_query_alone():
    def residuals(adata):
        adata = adata[:, RATES.min(axis=0) > 0.02].copy()
        sc.experimental.pp.normalize_pearson_residuals(adata)
        return with_values(adata, np.asarray)

    both = residuals(raw(900, depth=3))
    adata = fitted(residuals(raw(600, depth=3, seed=0)))
    assert "by itself" in notices(residuals(one_type(raw(1500, depth=3))), adata)
    assert notices(one_type(both[600:]), fitted(both[:600].copy())) == ""


def test_zeros_that_were_filled_in_after_scaling():
    assert "filled with zeros" in notices(padded(made_like("scaled", logged())), reference("scaled"))


@pytest.mark.parametrize(
    ("fault", "message"),
    [("padded", "filled with zeros"), ("no logarithm", "as far"), ("names in another order", "same genes")],
)
def test_format_2_has_the_checks_that_need_only_the_model(fault, message):
    assert message in notices(FAULTS[fault][0](), as_format_2(reference("covariates")))


def test_large_effects_of_covariates_are_no_distance():
    def shifted(adata):
        return with_values(adata, lambda x: x - 1 + 30 * (adata.obs[["batch"]] == "a").to_numpy())

    with no_doubts():  # A shift of all genes alike looks like depth.
        adata = fitted(shifted(logged(seed=0)), covariates="batch", check_values=False)
    assert notices(shifted(logged()), adata) == ""
    assert "10 times as far" in notices(
        with_values(shifted(logged()), lambda x: x + np.sqrt(99 * logged().X.toarray().var(axis=0))), adata
    ).replace("9.9", "10")


def test_a_logged_query_for_a_reference_without_the_logarithm():
    with no_doubts():
        adata = fitted(with_values(logged(seed=0), np.expm1), check_values=False)
    assert "and the reference is not" in notices(logged(), adata)
    assert notices(with_values(logged(), np.expm1), adata) == ""


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("kind", ["masked", "covariates"])
def test_positions_as_names(kind, first):
    def numbered(adata):
        adata = adata.copy()
        adata.var_names = np.arange(first, first + adata.n_vars).astype(str)
        return adata

    adata = numbered(reference(kind))
    assert notices(numbered(logged()), adata) == notices(numbered(logged())[:, ::-1], adata) == ""
    query = numbered(logged(n_cells=1)[:, np.arange(N_GENES) != 800])
    with untouched(query), pytest.raises(ValueError, match=r"only positions.*899 genes.*900.*IDs"):
        project(query, adata)


def test_the_target_is_found_with_genes_missing():
    found = [
        notices(logged(target)[:, np.arange(N_GENES) % 8 > 0], reference("masked")) for target in (2e3, 6e3)
    ]
    assert ["target_sum" in each for each in found] == [False, True]


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_the_checks_need_no_matrix_and_follow_sorted_genes(suffix, tmp_path):
    adata = reselect(reference("scaled")[:, ::-1].copy(), copy=True)
    adata = loaded(saved(ad.AnnData(obs=adata.obs[[]], uns=adata.uns), tmp_path / f"a{suffix}"))
    assert notices(made_like("scaled", logged()), adata) == ""
    assert "target_sum" in notices(made_like("scaled", logged(1e4)), adata)


def test_pbmc3k(real_data):
    from benchmarks.projection import Study, padded

    counts = real_data.counts("pbmc3k")
    sc.pp.filter_genes(counts, min_cells=3)
    first, second = counts[::2].copy(), counts[1::2].copy()
    is_b = second.obs["cell_type"].str.startswith("B").to_numpy()
    for kind in ("sparse, mask", "scaled, subset"):
        study = Study(first, kind, 2200)
        query = study.logged(second)
        assert study.warnings(query) == study.warnings(query[is_b]) == ""
        assert "target_sum" in study.warnings(study.logged(second, 1e4 / 2200))
        assert "filled with zeros" in study.warnings(padded(query, 0.3, np.random.default_rng(0)))
        assert "only positions" in study.warnings(query[:, 5:], numbered=True)
    assert "by itself" in study.warnings(scaled(query[is_b], max_value=10), is_ready=True)
