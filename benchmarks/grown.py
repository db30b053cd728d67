"""Large inputs grown from PBMC3k: each gene of a new cell comes from a cell of one type and depth."""

from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
import zarr
from scipy import sparse

from scfdrpca.simulate._planted import PlantedTruth, depth_groups

from . import data

_CELLS_PER_PIECE = 50_000


def planted_truth(adata: ad.AnnData) -> PlantedTruth:
    return PlantedTruth(
        adata.X, depth_groups(adata.obs["cell_type"].cat.codes.to_numpy(int), adata.obs["depth"])
    )


def _pbmc3k(n_genes: int) -> PlantedTruth:
    adata = data.prepare(data.counts("pbmc3k"), "log-normalised", n_genes)
    # Past PBMC3k's own genes, some serve twice. Each copy is drawn on its own.
    genes = np.arange(n_genes) % adata.n_vars
    return planted_truth(ad.AnnData(adata.X[:, genes], obs=adata.obs))


def grown(n_cells: int, n_genes: int, *, scaled: bool = False) -> ad.AnnData:
    rng = np.random.default_rng(0)
    x = _pbmc3k(n_genes).draw(rng, n_cells).x[rng.permutation(n_cells)]
    return ad.AnnData(sc.pp.scale(x.toarray(), max_value=10) if scaled else x)


def many_programmes(
    n_cells: int, n_genes: int, n_programmes: int, overdispersion: float = 0, depth: float = 1.5
) -> ad.AnnData:
    """Log-normalised Poisson counts at ``depth`` times PBMC3k's gene means, with programmes of decaying size.

    ``overdispersion`` makes a hundred abundant genes noisy, each of which then is an outlier by itself.
    """
    rng, counts = np.random.default_rng(0), data.counts("pbmc3k")
    means = np.sort(np.asarray(counts.X.mean(axis=0)).ravel())[::-1][:n_genes]
    means = (depth * np.maximum(means, 1e-3)).astype(np.float32)
    sizes = 0.9 * np.arange(1, n_programmes + 1)[:, None] ** -0.35
    programmes = (
        sizes * rng.normal(size=(n_programmes, n_genes)) * (rng.random((n_programmes, n_genes)) < 0.1)
    ).astype("f4")
    pieces, noisy = [], np.arange(0, 400, 4)
    for cells in np.array_split(np.arange(n_cells), n_cells // 1000 + 1):
        activity = rng.standard_normal((len(cells), n_programmes), np.float32)
        rates = means * np.exp(np.clip(activity @ programmes, -3, 3)) * rng.lognormal(0, 0.3, (len(cells), 1))
        if overdispersion:
            rates[:, noisy] *= rng.gamma(1 / overdispersion, overdispersion, (len(cells), len(noisy)))
        pieces.append(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)))
    adata = ad.AnnData(sparse.vstack(pieces, format="csr"))
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def write_grown(paths: list[Path], n_cells: int, n_genes: int) -> None:
    """Write the same sparse matrix to each h5ad or zarr path, piece by piece."""
    truth, rng = _pbmc3k(n_genes), np.random.default_rng(0)
    frames = {"obs": n_cells, "var": n_genes}
    empty = ad.AnnData(**{name: pd.DataFrame(index=np.arange(n).astype(str)) for name, n in frames.items()})
    roots = []
    for path in paths:
        if path.suffix == ".h5ad":
            empty.write_h5ad(path)
            roots.append(h5py.File(path, "r+"))
        else:
            empty.write_zarr(path)
            roots.append(zarr.open_group(path, mode="r+", use_consolidated=False))
    for start in range(0, n_cells, _CELLS_PER_PIECE):
        piece = sparse.csr_matrix(truth.draw(rng, _CELLS_PER_PIECE).x[rng.permutation(_CELLS_PER_PIECE)])
        for root in roots:
            if start:
                ad.io.sparse_dataset(root["X"]).append(piece)
            else:
                ad.io.write_elem(root, "X", piece)
    for path, root in zip(paths, roots, strict=True):
        root.close() if path.suffix == ".h5ad" else zarr.consolidate_metadata(path)
