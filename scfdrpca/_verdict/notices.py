"""Warnings about empty and repeated cells and genes."""

from .._matrix.prepared import Prepared
from .._matrix.survey import Survey

#: Below these shares, copies arise by chance: among shallow cells, and among genes seen in one cell.
_REPEATED_CELL_SHARE = 0.01
_REPEATED_GENE_SHARE = 0.1
#: Fewer nearly empty cells than this are found in most data.
_LEFT_OUT_SHARE = 0.01


def notices(whole: Survey, matrix: Prepared) -> tuple[str, ...]:
    found = []
    n_cells = whole.source.shape[0]
    n_empty = int((whole.row_hashes == 0).sum())
    n_copies = n_cells - n_empty - len(whole.distinct_rows)
    n_shallow = len(whole.distinct_rows) - matrix.n_rows
    if n_empty:
        found.append(
            f"{n_empty} of {n_cells} cells are all zero in the chosen genes. They were left out of the fit, "
            "and their scores say nothing about them. Drop them, for example with sc.pp.filter_cells."
        )
    if n_shallow >= _LEFT_OUT_SHARE * n_cells:
        found.append(
            f"{n_shallow} of {n_cells} cells have far fewer counts than the others, and too few to reach the "
            "common depth. They were left out of the fit and scored afterwards. Drop them with "
            "sc.pp.filter_cells; or, if they are sound, normalise with their lowest total as the depth."
        )
    if n_copies >= _REPEATED_CELL_SHARE * n_cells:
        found.append(
            f"{n_copies} of {n_cells} cells are exact duplicates of others. They were left out of the fit "
            "and scored afterwards. If a sample was loaded twice, drop the copy."
        )
    if matrix.column_copies.n_repeated > _REPEATED_GENE_SHARE * matrix.shape[1]:
        found.append(
            f"{matrix.column_copies.n_repeated} genes are exact duplicates of others. They stay in the PCA, "
            "but count as no further evidence. Drop the copies, or rare genes with sc.pp.filter_genes."
        )
    return tuple(found)
