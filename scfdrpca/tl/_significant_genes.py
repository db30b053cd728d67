"""The genes that drive each component."""

from types import EllipsisType

from anndata import AnnData

from .._method.genes import gene_tests
from .._resources import running
from .._store.formats import read_result
from .._store.inputs import require_genes, require_writable
from .._store.slots import write_gene_tests
from .._store.staleness import REPLACED, is_replaced, reread


def significant_genes(
    adata: AnnData, *, layer: str | EllipsisType | None = ..., key: str | None = None, copy: bool = False
) -> AnnData | None:
    """Test which genes have a part in each kept component, as JackStraw does but with no further PCA.

    For a component with singular value σ, unit scores u and loadings v, and a prepared gene x::

        z = (x·u - |x|² v_gene / σ) / sqrt(max(sum of x² u², |x|² / n))

    The second term takes out the gene's own part in u. The q-values are Benjamini and Hochberg's, within each
    component. With many cells most expressed genes are significant, so rank them as
    :func:`scfdrpca.pl.genes` does, with ``get.genes(adata, rank_by="weighted_loading")``.

    Parameters
    ----------
    adata
        Holds a result of :func:`fdr_pca`, and the same values as then, under any names and in any order.
    layer
        Where the run's matrix is now, if it has moved: a layer, or ``None`` for ``X``.
    key
        The ``key_added`` of the run.
    copy
        Return a copy, and leave ``adata`` as it is.

    Returns
    -------
    ``None``, or the copy if ``copy`` is true. ``varm["fdr_pca_qvalues"]`` and ``varm["fdr_pca_zscores"]`` are
    genes by kept components, with NaN outside the mask. :func:`fdr_pca` and :func:`reselect` drop them.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> scfdrpca.tl.significant_genes(adata)
    >>> adata.varm["fdr_pca_qvalues"].shape == adata.varm["PCs"].shape
    True
    """
    require_writable(adata, copy=copy)
    result = read_result(adata, key).in_layer(layer)
    require_genes(result.location)
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    with running("significant_genes") as progress:
        result, matrix = reread(adata, result, progress)
        z, q = gene_tests(result.model, matrix)
    target = adata.copy() if copy else adata
    write_gene_tests(target, result, z, q)
    return target if copy else None
