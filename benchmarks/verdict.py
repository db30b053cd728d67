"""How often each doubt is raised, on data that were prepared well and badly."""

from itertools import product

import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.extmath import randomized_svd

import scfdrpca

from . import data
from .report import print_machine, print_table
from .runs import in_parallel, run

SOUND = "prepared well"


def scaled(x: np.ndarray, limit: float | None = 10) -> np.ndarray:
    return sc.pp.scale(x.copy(), max_value=limit)


def smoothed(x: np.ndarray) -> np.ndarray:
    """Half of each cell replaced by the mean of its 5 neighbours."""
    left, values, _ = randomized_svd(x - x.mean(axis=0), 30, random_state=0)
    return ((x + kneighbors_graph(left * values, 5) @ x / 5) / 2).astype(np.float32)


def preparations(name: str, share: float) -> list[tuple[str, str | None, np.ndarray]]:
    """Each with the doubt that it should raise."""
    raw = data.thinned(data.counts(name), share, np.random.default_rng(0))
    adata = data.prepare(raw, "log-normalised", 2000)
    logged, counts, depth = (
        adata.X.toarray(),
        raw[adata.obs_names, adata.var_names].X.toarray(),
        adata.obs["depth"],
    )
    design = np.column_stack([np.ones(len(depth)), depth])

    def regressed(x: np.ndarray) -> np.ndarray:
        return scaled((x - design @ np.linalg.lstsq(design, x, rcond=None)[0]).astype(np.float32))

    pearson = data.prepare(raw, "pearson", 2000).X
    return [
        *(
            (SOUND, None, x)
            for x in (logged, scaled(logged), scaled(logged, None), regressed(logged), pearson)
        ),
        *(("normalised, not logged", "not_logged", x) for x in (np.expm1(logged), scaled(np.expm1(logged)))),
        *(
            ("logged, not normalised", "not_normalised", x)
            for x in (np.log1p(counts), scaled(np.log1p(counts)))
        ),
        ("counts, scaled", "scaled_counts", scaled(counts)),
        ("counts, regressed and scaled", "scaled_counts", regressed(counts)),
        *(("lightly smoothed", "smoothed", smoothed(x)) for x in (logged, scaled(logged))),
    ]


def one_data_set(name: str, share: float) -> list[dict]:
    rows = []
    for label, expected, x in preparations(name, share):
        adata = run(x)
        verdicts = [adata.uns["fdr_pca"]["verdict"]]
        if expected is None:
            scfdrpca.tl.reselect(adata, 0.2)
            verdicts += [each.uns["fdr_pca"]["verdict"] for each in (adata, run(x, alpha=0.2, scale="noise"))]
        for verdict in verdicts:
            doubts = verdict["doubts"]
            raised = expected in doubts if expected else bool(doubts)
            rows.append(
                {
                    "data": name,
                    "depth": share,
                    "preparation": label,
                    "raised": raised,
                    "doubts": ", ".join(doubts),
                }
            )
    return rows


def main() -> None:
    data.folder()
    print_machine()
    rows = pd.DataFrame(in_parallel(one_data_set, product(data.LABELLED, (1.0, 0.25))))
    rows["half"] = np.where(rows["data"].isin(data.TUNING), "tuning", "held out")
    table = rows.pivot_table("raised", "preparation", "half", lambda v: f"{v.sum()} of {len(v)}", sort=False)
    print_table("Runs with the right doubt, or for sound data with any", table.reset_index())
    print_table("Mistakes", rows[rows["raised"] == (rows["preparation"] == SOUND)])


if __name__ == "__main__":
    main()
