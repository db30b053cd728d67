"""Warnings about empty and repeated cells and genes."""

from .._matrix.prepared import Prepared

#: Below these shares, copies arise by chance: among shallow cells, and among genes seen in one cell.
_REPEATED_CELL_SHARE = 0.01
_REPEATED_GENE_SHARE = 0.1


def notices(matrix: Prepared) -> tuple[str, ...]:
    found = []
    if n_empty := int((matrix.survey.row_hashes == 0).sum()):
        found.append(
            f"{n_empty} of {matrix.n_rows} cells are all zero in the chosen genes, and can make a component "
            "of their own. Drop them, for example with sc.pp.filter_cells."
        )
    if (
        n_copies := matrix.row_copies.n_repeated - max(n_empty - 1, 0)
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
