"""Warnings about the input, and about what scanpy will do with the result."""

import math

from anndata import AnnData

from .._solvers.matrix import Matrix
from .._stats.selection import Selection
from . import _slots
from ._settings import Settings

#: scanpy's plots and t-SNE need up to this many components.
_FEW_COMPS = 3
#: With this many genes or fewer, scanpy's neighbors ignores the PCA.
_FEW_GENES = 50
_REPEATED_CELL_SHARE = 0.01
_REPEATED_GENE_SHARE = 0.1


def about_input(matrix: Matrix) -> list[str]:
    notices = []
    if n_empty := int((matrix.row_hashes == 0).sum()):
        notices.append(
            f"{n_empty} of {matrix.n_rows} cells are all zero in the chosen genes, and can make a component "
            "of their own. Drop them, for example with sc.pp.filter_cells."
        )
    if (n_copies := matrix.n_repeated_rows - max(n_empty - 1, 0)) >= _REPEATED_CELL_SHARE * matrix.n_rows:
        notices.append(
            f"{n_copies} of {matrix.n_rows} cells are exact duplicates of others. They stay in the PCA, but "
            "count as no further evidence. If a sample was loaded twice, drop the copy."
        )
    if matrix.n_repeated_columns > _REPEATED_GENE_SHARE * matrix.shape[1]:
        notices.append(
            f"{matrix.n_repeated_columns} genes are exact duplicates of others. They stay in the PCA, but "
            "count as no further evidence. Drop the copies, or rare genes with sc.pp.filter_genes."
        )
    return notices


def about_result(adata: AnnData, selection: Selection, settings: Settings) -> list[str]:
    notices = [*selection.doubts.values(), *selection.excess_notice()]
    if selection.n_comps < _FEW_COMPS:
        notices.append(_few_components(selection))
    if settings.key_added is not None:
        return notices
    if adata.n_vars <= _FEW_GENES:
        notices.append(
            f"With {_FEW_GENES} genes or fewer, sc.pp.neighbors uses adata.X and ignores the PCA. "
            "Pass it use_rep='X_pca'."
        )
    if _slots.has_rival(adata, settings):
        aside = _slots.displaced_key(adata, settings)
        cure = f"It is now obsm[{aside!r}]." if aside else "Pass use_rep='X_pca' to sc.pp.neighbors."
        notices.append(
            f"scanpy would use obsm[{_slots.RIVAL_KEY!r}] in place of the new obsm['X_pca']. {cure}"
        )
    return notices


def _few_components(selection: Selection) -> str:
    found = (
        f"Only {selection.n_comps} component{'s' * (selection.n_comps > 1)} kept at alpha={selection.alpha:g}"
        if selection.n_comps
        else f"No component passes at alpha={selection.alpha:g}, so the PCA has zero columns"
    )
    # Rounded up, so that the printed value does give them.
    alpha = math.ceil(1000 * selection.fdr[_FEW_COMPS - 1 :].min(initial=1)) / 1000
    offer = (
        f"The smallest alpha that gives {_FEW_COMPS} is {alpha:g}"
        if alpha < 1
        else "No alpha gives that many"
    )
    return (
        f"{found}, and parts of scanpy need {_FEW_COMPS}. {offer}; min_comps={_FEW_COMPS} keeps them "
        "whatever their FDR."
    )
