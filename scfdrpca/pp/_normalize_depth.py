"""Counts to values whose mean does not follow the sequencing depth."""

from dataclasses import replace

from anndata import AnnData

from .._matrix import require_size
from .._messages import warn
from .._method.counts import Totals
from .._method.transforms import check_settings, normalise, written_out
from .._resources import running
from .._scanpy import log_info
from .._store.counts import check_counts, name_of
from .._store.features import gene_columns
from .._store.inputs import open_matrix, require_writable
from .._store.recipes import depth_changes, totals_key
from .._store.result import MAIN_MATRIX, Location, Recipe
from .._store.slots import apply_changes


def normalize_depth(
    adata: AnnData,
    *,
    depth: float | None = None,
    target_sum: float | None = None,
    layer: str | None = None,
    check_values: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Replace each count by the mean logarithm that it would give at a depth common to all cells.

    It stands in for ``scanpy.pp.normalize_total`` and ``scanpy.pp.log1p``, after which shallow cells have
    lower means than deep ones. For a count x in a cell of total s::

        value = mean of log(1 + Y * target_sum / depth)     where Y ~ Binomial(x, depth / s)

    Nothing is drawn at random and no count is thrown away. Zeros stay zeros. A cell whose total is below
    ``depth`` gets scanpy's values. :func:`informative_genes` and :func:`~scfdrpca.tl.fdr_pca` then give
    shallow cells less weight. Join your samples before this step. The values are meant for the PCA: tools
    such as CellTypist expect scanpy's. See :doc:`/depth`.

    Parameters
    ----------
    adata
        Counts, cells by genes: dense or sparse, in memory or in a Dask array, which stays lazy. They may
        be fractional. Beside genes, other ``var["feature_types"]`` have no part in the totals.
    depth
        The common depth. By default the lowest total, leaving out nearly empty cells. ``np.inf`` gives
        scanpy's values for all cells.
    target_sum
        The total that each cell is scaled to. By default 10,000, kept between one and four times the median.
    layer
        Read and replace this layer in place of ``X``.
    check_values
        Refuse what seems not to be counts of cells, as the recipe does. With ``False`` the run goes on,
        with a warning.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. These slots are set:

    ``X``, or the layer
        The values, in single precision. Sparse data come back as CSR. Keep the counts in a layer first.
    ``obs["fdr_total_counts"]``, ``obs["fdr_depth"]``, ``obs["fdr_target_sum"]``
        Each cell's total, and the settings, which a later fit reads. For a layer, its name stands in place
        of ``counts``, and is added to the other two.
    ``uns["normalize_depth"]``
        ``depth`` and ``target_sum``.
    ``uns["log1p"]``
        scanpy's mark of the logarithm, if ``X`` was replaced.

    Examples
    --------
    >>> import numpy as np, scanpy as sc, scfdrpca
    >>> adata = sc.AnnData(np.array([[1, 0, 99], [1, 0, 399]]))
    >>> scfdrpca.pp.normalize_depth(adata, target_sum=100)
    >>> (adata.X[:, 0] / np.log(2)).round(2).tolist()
    [1.0, 0.25]
    """
    require_writable(adata, copy=copy)
    depth, target_sum = check_settings("rna", depth, target_sum)
    location = Location("float32", layer)
    with running("normalize_depth") as progress:
        counts = replace(open_matrix(adata, location, progress), columns=gene_columns(adata))
        if counts.source.is_in_file:
            raise ValueError(
                f"{name_of(layer)} is in a backed file, where it cannot be replaced. Use "
                "scfdrpca.pp.recipe_fdr, which normalises as it reads; or open the file with "
                "anndata.experimental.read_lazy."
            )
        require_size(adata.shape, counts.axes, min_size=1)
        found = Totals.of(counts)
        warn(*check_counts(adata, layer, counts, found, "rna", check_values).values())
        normalised, normalisation, totals = normalise(counts, found, "rna", depth, target_sum)
        values = written_out(normalised)
    recipe = Recipe(normalisation, adata.var_names[counts.columns], totals_key(layer, "rna"))
    changes = depth_changes(recipe, totals, layer)
    if layer is None:
        changes |= {("uns", "log1p"): {"base": None}, MAIN_MATRIX: values}
    else:
        changes["layers", layer] = values
    target = adata.copy() if copy else adata
    apply_changes(target, changes)
    log_info(f"normalize_depth used a common depth of {recipe.normalisation.depth:g} counts")
    return target if copy else None
