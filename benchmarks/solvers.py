"""The truncated solvers' k beside the exact solver's, on the real data sets."""

from itertools import product

import pandas as pd

from scfdrpca._method.selection import count_within

from . import data
from .calibration import ALPHAS
from .report import print_machine, print_table
from .runs import in_parallel, run


def differences(name: str, recipe: str) -> list[dict]:
    x, rows = data.prepare(data.counts(name), recipe, 2000).X, []
    exact = run(x, svd_solver="covariance_eigh").uns["fdr_pca"]
    for solver in ("block_lanczos", "arpack"):
        found = run(x, svd_solver=solver).uns["fdr_pca"]
        for side, alpha in product(("fdr_genes", "fdr_cells"), ALPHAS):
            difference = count_within(found[side], alpha) - count_within(exact[side], alpha)
            rows.append(
                {"data": name, "recipe": recipe, "solver": solver, "alpha": alpha, "difference": difference}
            )
    return rows


def main() -> None:
    data.folder()
    print_machine()
    rows = pd.DataFrame(
        in_parallel(differences, product(data.LABELLED, ("log-normalised", "scaled", "pearson")))
    )
    table = pd.crosstab(rows["solver"], rows["difference"]).rename(columns="{:+d}".format).reset_index()
    print_table("Runs by the truncated solver's k less the exact solver's", table)
    if len(far := rows[rows["difference"].abs() > 1]):
        print_table("Off by more than one", far)


if __name__ == "__main__":
    main()
