"""Simulated counts with the size, the sparsity and the many components of a large study."""

from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from . import data

N_GENES = 19_600
N_TYPES = 48
N_PROGRAMMES = 60
#: With this median total a cell shows about 1,100 genes.
_TOTAL = 1780
_CELLS_PER_PIECE = 10_000
#: A type's counts are drawn from an urn of this many, which is far quicker than a multinomial.
_URN_SIZE = 2**20


def _urns(rng: np.random.Generator) -> np.ndarray:
    """Han's gene means, of which each type changes a twentieth, and its lineage another.

    After the types come the programmes, each of which raises a fiftieth of the genes.
    """
    means = np.sort(np.asarray(data.counts("han").X.sum(axis=0)).ravel())[::-1][:N_GENES]
    changes = rng.normal(size=(2, N_TYPES, N_GENES)) * (rng.random((2, N_TYPES, N_GENES)) < 0.05)
    types = np.exp(changes[0] + changes[1, np.arange(N_TYPES) % 8])
    programmes = rng.random((N_PROGRAMMES, N_GENES)) < 0.02
    profiles = rng.permutation(means) * np.vstack([types, programmes])
    return np.array([rng.choice(N_GENES, _URN_SIZE, p=each / each.sum()) for each in profiles], np.int32)


def _pieces(n_cells: int) -> Iterator[tuple[sparse.csr_matrix, np.ndarray]]:
    rng = np.random.default_rng(0)
    urns = _urns(rng)
    shares = rng.dirichlet(np.full(N_TYPES, 4))
    # As in real tissue, the programmes fade into the noise, so that many lie near its edge.
    strengths = np.geomspace(0.04, 0.004, N_PROGRAMMES)
    for start in range(0, n_cells, _CELLS_PER_PIECE):
        size = min(_CELLS_PER_PIECE, n_cells - start)
        totals = _TOTAL * rng.lognormal(0, 0.4, (size, 1))
        own_urns = np.column_stack(
            [rng.choice(N_TYPES, size, p=shares), np.tile(N_TYPES + np.arange(N_PROGRAMMES), (size, 1))]
        )
        parts = np.column_stack([np.ones(size), strengths * rng.gamma(0.3, 1, (size, N_PROGRAMMES))])
        n_drawn = rng.poisson(totals * parts / parts.sum(axis=1, keepdims=True))
        genes = urns[own_urns.ravel().repeat(n_drawn.ravel()), rng.integers(_URN_SIZE, size=n_drawn.sum())]
        places = np.arange(size, dtype=np.int32).repeat(n_drawn.sum(axis=1)) * N_GENES + genes
        places, counts = np.unique(places, return_counts=True)
        indptr = np.searchsorted(places, np.arange(size + 1) * N_GENES)
        x = sparse.csr_matrix((counts.astype(np.float32), places % N_GENES, indptr), (size, N_GENES))
        yield x, own_urns[:, 0]


def write_study(path: Path, n_cells: int) -> None:
    """Write an h5ad file piece by piece, so that it can be larger than memory."""
    obs = pd.DataFrame(index=np.arange(n_cells).astype(str))
    var = pd.DataFrame(index=np.arange(N_GENES).astype(str))
    ad.AnnData(obs=obs, var=var).write_h5ad(path)
    with h5py.File(path, "r+") as root:
        types = []
        for piece, own_types in _pieces(n_cells):
            types.append(own_types)
            if "X" in root:
                ad.io.sparse_dataset(root["X"]).append(piece)
            else:
                ad.io.write_elem(root, "X", piece, dataset_kwargs={"indptr_dtype": "int64"})
        ad.io.write_elem(root, "obs", obs.assign(type=np.concatenate(types)))
