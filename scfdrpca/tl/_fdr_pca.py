"""The main job."""

from collections.abc import Sequence
from dataclasses import replace
from types import EllipsisType
from typing import Any, Never

import numpy as np
from anndata import AnnData
from numpy.typing import DTypeLike

from .._checks import check_dtype, check_seed, seed_from
from .._messages import warn
from .._method.model import Options
from .._resources import running
from .._store.inputs import covariate_names, open_matrix, require_anndata, require_writable, resolve_mask
from .._store.recipes import cell_totals, with_depth
from .._store.result import Location
from .._store.slots import padded
from .._types import Array, Noise, Scale, Seed, Side, Solver
from ._run import about_result, fit_result, store_result
from ._scanpy_arguments import PcaResult, key_from, mask_from, matrix_from, refuse_others


def fdr_pca(
    adata: AnnData,
    alpha: float = 0.2,
    *,
    scale: Scale = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    side: Side = "auto",
    noise: Noise = "unequal",
    rank: int | None = None,
    max_rank: int | None = None,
    gap_factor: float = 1.0,
    min_comps: int = 0,
    layer: str | None = None,
    obsm: str | None = None,
    mask_var: str | Array | Sequence[bool] | EllipsisType | None = ...,
    zero_center: bool = True,
    dtype: DTypeLike = "float32",
    key_added: str | None = None,
    check_values: bool = True,
    copy: bool = False,
    svd_solver: Solver = "auto",
    rng: Seed = 0,
    random_state: int | np.random.RandomState | EllipsisType | None = ...,
    use: Any = None,
    mask: Any = ...,
    out: Any = False,
    **others: Never,
) -> AnnData | PcaResult | None:
    """PCA with as many components as a false discovery rate (FDR) of ``alpha`` allows.

    It stands in for ``scanpy.pp.pca``. A component's overlap is the share of it that lies in the true
    signal subspace, and the number kept is the largest k with::

        FDR(k) = 1 - (overlap_1 + ... + overlap_k) / k <= alpha

    Repeated and empty cells are left out of the fit, and scored afterwards. In values from
    :func:`~scfdrpca.pp.normalize_depth`, shallow cells get less weight; see :doc:`/depth`.

    Parameters
    ----------
    adata
        Normalised data, cells by genes: dense or sparse, in memory, backed or in a Dask array.
    alpha
        The highest share of the kept subspace that may be noise. 0.2 suits clustering; 0.05 is strict.
    scale
        ``"noise"`` divides each gene by the standard deviation of its noise, in place of ``sc.pp.scale``.
        Noisy genes then no longer hide weak signal. Sparse data stay sparse.
    batch_key
        A column of ``obs`` that names each cell's sample, even by a number. The axes and their FDR come from
        the variation within the batches, genes that mostly tell batches apart lose weight, and the scores
        keep the batches' means. Omit it for sorted cells: a sample that is all one cell type cannot be told
        from a batch effect. See :doc:`/batches`.
    covariates
        Columns of ``obs`` to regress out, in place of ``sc.pp.regress_out``. Numbers give a slope per gene,
        and anything else a shift per level. A few whole numbers could be either, and are an error unless the
        column has a batch's name. For samples or donors, use ``batch_key``.
    side
        Whose FDR is held at ``alpha``: the loadings' (``"genes"``), the scores' (``"cells"``), or both.
        ``"auto"`` takes the side with fewer entries, and the result says which that was.
    noise
        ``"unequal"`` lets the noise differ between genes, cells and entries. ``"equal"`` is the published
        algorithm, which takes noisy genes for signal in unscaled data.
    rank
        The signal's rank, if known. One that is too high makes the FDR estimate too low.
    max_rank
        A bound on the estimated rank.
    gap_factor
        Multiplies the threshold above which a gap between singular values marks signal. Larger is safer.
    min_comps
        Keep at least this many components. The result says if ``alpha`` was exceeded.
    layer
        Use this layer in place of ``X``.
    obsm
        Use this entry of ``obsm`` in place of ``X``.
    mask_var
        The genes to use, as an array of booleans or of 0s and 1s, or such a column of ``var``. By default
        ``var["highly_variable"]`` if it exists; ``None`` for all genes.
    zero_center
        Centre each gene. Sparse data stay sparse.
    dtype
        The type of the scores.
    key_added
        With ``"k"``, write to ``obsm["k"]``, ``varm["k"]``, ``uns["k"]`` and ``uns["fdr_k"]``.
    check_values
        Refuse raw, scaled, unlogged, unnormalised or smoothed counts. With ``False`` the run goes on, and the
        doubt is stored and warned of.
    copy
        Return a copy, and leave ``adata`` as it is.
    svd_solver
        ``"covariance_eigh"`` is exact. ``"block_lanczos"`` and the slower ``"arpack"`` compute the top values
        and estimate the rest, for matrices that are large both ways. ``"auto"`` picks one of the first two
        from shape, density and free memory.
    rng
        Seeds the truncated solvers. The exact one draws nothing.
    random_state
        scanpy's name for ``rng``.
    use
        scanpy 1.13's way to choose the matrix: ``"X"``, ``"layers.NAME"``, ``"obsm.NAME"``, or such an
        accessor of ``anndata.acc``.
    mask
        scanpy 1.13's way to choose the genes: an array, ``"var.NAME"``, an accessor, or ``None`` for all.
    out
        scanpy 1.13's way to place the result. ``"obsm.k"``, or its accessor, means ``key_added="k"``, and so
        does ``{"embedding": "obsm.k", "loadings": "varm.k"}``. ``True`` writes nothing, and returns the named
        tuple ``(embedding, loadings)``.
    others
        Refused. ``n_comps`` and scanpy's other arguments get an error that says what to pass.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set, with k the number of components kept:

    ``obsm["X_pca"]``
        The scores, cells by k.
    ``varm["PCs"]``
        The loadings, genes by k, zero outside the mask. With ``obsm``: ``uns["pca"]["components"]``.
    ``var["fdr_pca_scale"]``
        With ``scale="noise"`` or ``batch_key``: what each gene was divided by, and 1 outside the mask. The
        scores are still ``(X - mean) @ varm["PCs"]``, so it is the loadings times this that are orthonormal.
    ``uns["pca"]``
        ``variance`` and ``variance_ratio``, of length k, and ``params``.
    ``uns["fdr_pca"]``
        ``n_comps`` (k), ``rank``, ``fdr``, ``verdict`` and more; see :doc:`/slots`.

    Warns
    -----
    FDRWarning
        If the method's assumptions seem not to hold, or the result is likely to trip scanpy.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> adata.obsm["X_pca"].shape == (700, adata.uns["fdr_pca"]["n_comps"])
    True
    """
    refuse_others(others)
    layer, obsm = matrix_from(use, layer, obsm)
    key_added = key_from(out, key_added, copy=copy, on_genes=obsm is None)
    if out is True:
        require_anndata(adata)
    else:
        require_writable(adata, copy=copy)
    mask_var = mask_from(adata, mask, mask_var)
    mask_name, mask = resolve_mask(adata, mask_var, obsm)
    options = Options(
        alpha=alpha,
        scale=scale,
        side=side,
        noise=noise,
        rank=rank,
        max_rank=max_rank,
        gap_factor=gap_factor,
        min_comps=min_comps,
        zero_center=zero_center,
        svd_solver=svd_solver,
        rng=check_seed(seed_from(rng, random_state)),
    )
    location = Location(
        check_dtype(dtype), layer, obsm, mask_name, key_added, covariate_names(covariates), batch_key
    )
    with running("fdr_pca") as progress:
        stored = replace(open_matrix(adata, location, progress, mask), centre=options.zero_center)
        values, recipe = with_depth(adata, location, stored)
        totals = cell_totals(adata, recipe)
        result, scores = fit_result(
            adata,
            location,
            values,
            options,
            mask=mask,
            recipe=recipe,
            totals=totals,
            doubts={},
            check_values=check_values,
        )
    if out is True:
        warn(*about_result(adata, result))
        return PcaResult(scores, padded(result, result.model.components, 0))
    return store_result(adata, result, scores, copy=copy)
