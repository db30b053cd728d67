"""Warnings about empty and repeated cells and genes."""

from .._matrix.prepared import Prepared
from .._matrix.survey import Survey

#: Below these shares, copies arise by chance: among shallow cells, and among genes seen in one cell.
_REPEATED_CELL_SHARE = 0.01
_REPEATED_GENE_SHARE = 0.1
#: Fewer nearly empty cells than this are found in most data.
_LEFT_OUT_SHARE = 0.01


def notices(survey: Survey, matrix: Prepared) -> tuple[str, ...]:
    found = []
    n_cells = survey.source.shape[0]
    if n_empty := int((survey.row_hashes == 0).sum()):
        found.append(
            f"{n_empty} of {n_cells} cells are all zero in the chosen genes, so their scores say nothing "
            "about them. Drop them, for example with sc.pp.filter_cells."
        )
    if (n_left_out := n_cells - matrix.n_rows) >= _LEFT_OUT_SHARE * n_cells:
        found.append(
            f"{n_left_out} of {n_cells} cells have far fewer counts than the others, and too few to reach "
            "the common depth. They were left out of the fit and scored afterwards. Drop them with "
            "sc.pp.filter_cells; or, if they are sound, normalise with their lowest total as the depth."
        )
    n_fitted_empty = int((matrix.survey.row_hashes == 0).sum())
    if (
        n_copies := matrix.row_copies.n_repeated - max(n_fitted_empty - 1, 0)
    ) >= _REPEATED_CELL_SHARE * matrix.n_rows:
        found.append(
            f"{n_copies} of {matrix.n_rows} cells are exact duplicates of others. They stay in the PCA, but "
            "count as no further evidence. If a sample was loaded twice, drop the copy."
        )
    if matrix.column_copies.n_repeated > _REPEATED_GENE_SHARE * matrix.shape[1]:
        found.append(
            f"{matrix.column_copies.n_repeated} genes are exact duplicates of others. They stay in the PCA, "
            "but count as no further evidence. Drop the copies, or rare genes with sc.pp.filter_genes."
        )
    return tuple(found)
