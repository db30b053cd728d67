"""The table of components."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.staleness import stored_result
from .._subspace import SubspaceSelection


def components(adata: AnnData | SubspaceSelection, *, key: str | None = None) -> pd.DataFrame:
    """A row for each computed component, selected or not, numbered from 1.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`; or a result on a plain matrix.
    key
        The ``key_added`` of the run.

    Returns
    -------
    The columns ``singular_value``, ``variance_ratio``, ``overlap_genes`` and ``overlap_cells`` (the estimated
    share of the component that is signal), ``fdr`` (of all components up to this one, on the chosen side),
    ``selected`` and ``n_genes``. That is the fewest genes that carry half of the component, by their squared
    loadings; a handful means one family of genes, such as the haemoglobins. It is NaN past the loadings that
    are stored. A result on a plain matrix has its own sides, and neither a variance ratio nor genes.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> list(scfdrpca.get.components(adata))
    ['singular_value', 'variance_ratio', 'overlap_genes', 'overlap_cells', 'fdr', 'selected', 'n_genes']
    """
    if isinstance(adata, SubspaceSelection):
        selection = adata._selection
        ratios = {}
    else:
        model = stored_result(adata, key).model
        selection = model.selection
        ratios = {"variance_ratio": model.variance_ratio}
    spectrum = selection.estimate.spectrum
    outliers = selection.estimate.outliers
    length = spectrum.n_computed
    numbers = np.arange(1, length + 1)
    columns = {
        "eigenvalue" if spectrum.symmetric else "singular_value": spectrum.values[:length],
        **ratios,
        **{f"overlap_{side}": outliers.padded_overlaps(side, length) for side in outliers.overlaps},
        "fdr": selection.fdr[:length],
        "selected": numbers <= selection.n_comps,
    }
    table = pd.DataFrame(columns, index=pd.Index(numbers, name="component"))
    if not isinstance(adata, SubspaceSelection):
        shares = np.sort(model.loadings**2, axis=0)[::-1].cumsum(axis=0)
        n_genes = (shares < shares[-1] / 2).sum(axis=0) + 1
        table["n_genes"] = pd.Series(n_genes, np.arange(1, len(n_genes) + 1), dtype=float)
    return table
