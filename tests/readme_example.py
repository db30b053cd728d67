"""Run the README's example on 10,000 simulated cells, as ``.ci/run example`` does in a user's install."""

import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

if __name__ == "__main__":
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]

    rng = np.random.default_rng(0)
    types = np.arange(10_000) % 5
    rates = rng.lognormal(-1, 1, 800) * rng.lognormal(0, 0.5, (5, 800))
    counts = sc.AnnData(sparse.csr_matrix(rng.poisson(rates[types]), dtype=np.float32))
    with patch("scanpy.datasets.pbmc3k", return_value=counts):
        exec(example, {})
    sc.pp.neighbors(counts)
    assert counts.obsp["connectivities"].nnz
    assert adjusted_rand_score(types, counts.obs["fdr_clusters"]) > 0.95
