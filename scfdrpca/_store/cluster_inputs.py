"""Pick out of an AnnData what clustering reads: the embedding, the genes, the batches and labels."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse
from sklearn.metrics.pairwise import paired_distances

from .._matrix import MIN_SIZE, Matrix
from .._matrix.sums import evenly_spaced
from .._messages import listed
from .._progress import Progress
from .._types import Array
from .formats import read_result
from .genes import has_same_genes
from .inputs import Labels, open_matrix, require_key, resolve_mask
from .result import Keys, Location, Result, in_memory
from .slots import NEWER_KEY, RUN
from .staleness import is_replaced, open_values

_NEIGHBORS = "neighbors"
#: With this many genes or fewer, scanpy's neighbors ignores the PCA.
FEW_GENES = 50
#: Each merge looks at all pairs again, so the time grows faster than the number of clusters.
_MAX_CLUSTERS = 500
_LAYOUT = re.compile("umap|tsne|draw_graph", re.IGNORECASE)


def stored_fit(adata: AnnData, key: str | None) -> Result | None:
    """The result of ``fdr_pca``, which is needed only if ``key`` names one."""
    if key is None and Keys.of(None).result not in adata.uns:
        return None
    result = read_result(adata, key)
    return None if is_replaced(adata, result) else result


def _graph_entry(adata: AnnData, neighbors_key: str | None) -> Mapping[str, Any]:
    if neighbors_key is not None:
        require_key(adata.uns, neighbors_key, "neighbors_key", "uns")
    entry = adata.uns.get(neighbors_key or _NEIGHBORS)
    return entry if isinstance(entry, Mapping) else {}


def is_graph_stale(adata: AnnData, neighbors_key: str | None, scores: Array) -> bool:
    """Whether scanpy's graph holds other distances than these scores give, as after a new PCA."""
    entry = _graph_entry(adata, neighbors_key)
    metric = in_memory(entry.get("params", {})).get("metric")
    distances = adata.obsp.get(entry.get("distances_key"))
    if metric not in {"euclidean", "cosine"} or not sparse.issparse(distances):
        return False
    cells = evenly_spaced(adata.n_obs, 100)
    edges = sparse.csr_array(distances)[cells].tocoo()
    if not edges.nnz:
        return False
    expected = paired_distances(scores[cells[edges.row]], scores[edges.col], metric=metric)
    return bool(np.abs(edges.data - expected).sum() > 0.01 * expected.sum())


def _graph_input(adata: AnnData, neighbors_key: str | None) -> tuple[Location, int | None]:
    """What ``sc.pp.neighbors`` built the graph on, by its own rule, and how many columns of that."""
    params = in_memory(_graph_entry(adata, neighbors_key).get("params", {}))
    use_rep = params.get("use_rep")
    n_pcs = params.get("n_pcs")
    if not isinstance(use_rep, str | None):
        raise ValueError(
            "The graph joins several embeddings, as muon's weighted nearest neighbours do, and a gap can be "
            "sought in only one. Pass one that holds all modalities as use_rep, or test each modality."
        )
    if params.get("layer") is not None:
        return Location("float32", layer=params["layer"]), None
    if use_rep is not None:
        location = _named(adata, use_rep)
        return location, n_pcs if location.obsm else None
    # A graph that scanpy did not build has no settings.
    if n_pcs == 0 or (params and adata.n_vars <= FEW_GENES and has_matrix(adata)):
        return Location("float32"), None
    return _named(adata, _usual_scores(adata)), n_pcs


def _usual_scores(adata: AnnData) -> str:
    return NEWER_KEY if NEWER_KEY in adata.obsm and "X_pca" not in adata.obsm else "X_pca"


def _named(adata: AnnData, use_rep: Any) -> Location:
    if use_rep == "X" and use_rep not in adata.obsm:
        return Location("float32")
    if not isinstance(use_rep, str) or use_rep not in adata.obsm:
        raise ValueError(
            f"There is no embedding in adata.obsm[{use_rep!r}]. Run scfdrpca.pp.recipe_fdr or "
            f"scfdrpca.tl.fdr_pca first, or pass as use_rep one that is there: {listed(adata.obsm)}."
        )
    if _LAYOUT.search(use_rep):
        raise ValueError(
            f"The embedding {use_rep!r} is a layout for plots, such as UMAP's or t-SNE's. Those open gaps "
            "that the data do not have. Cluster on the components, or pass use_rep='X_pca'."
        )
    if use_rep == "X_pca":
        _require_one_run(adata)
    return Location("float32", obsm=use_rep)


def _require_one_run(adata: AnnData) -> None:
    n_runs = len(Labels.of(adata, RUN, "obs").names) if RUN in adata.obs.columns else 1
    # scanpy's own PCA of the joined cells leaves that column as it was.
    if n_runs > 1 and (Keys.of(None).uns not in adata.uns or stored_fit(adata, None) is not None):
        raise ValueError(
            f"adata.obsm['X_pca'] was joined from {n_runs} runs of the recipe, whose components have nothing "
            "to do with each other. Run scfdrpca.pp.recipe_fdr on the joined cells, with batch_key. If you "
            f"have put other scores there since, delete adata.obs[{RUN!r}]."
        )


def open_embedding(
    adata: AnnData, use_rep: str | None, key: str | None, progress: Progress
) -> tuple[str, Matrix]:
    """Its name and values. By default the scores of the PCA."""
    stored_fit(adata, key)  # A key that names no PCA is the cause to name first.
    if use_rep is None:
        use_rep = _usual_scores(adata) if key is None else Keys.of(key).obsm
    return use_rep, open_matrix(adata, _named(adata, use_rep), progress)


def open_graph_input(adata: AnnData, neighbors_key: str | None, progress: Progress) -> tuple[str, Matrix]:
    """The name and the values of what scanpy's graph was built on."""
    location, n_pcs = _graph_input(adata, neighbors_key)
    name = location.obsm or ("X" if location.layer is None else f"layers.{location.layer}")
    matrix = open_matrix(adata, location, progress)
    return name, replace(matrix, columns=matrix.columns[: n_pcs or None])


def read_labels(adata: AnnData, column: str, argument: str) -> Labels:
    labels = Labels.of(adata, column, argument)
    if not labels.names:
        raise ValueError(f"No cell has a label in adata.obs[{column!r}]. Cluster the cells first.")
    if len(labels.names) > min(_MAX_CLUSTERS, max(adata.n_obs // 2, MIN_SIZE)):
        raise ValueError(
            f"adata.obs[{column!r}] has {len(labels.names)} different values for {adata.n_obs} cells. Pass "
            f"a column with at most {_MAX_CLUSTERS} clusters, or test the parts of a large atlas one by one."
        )
    return labels


def usual_batch_key(adata: AnnData, fitted: Result | None) -> str | None:
    batch_key = None if fitted is None else fitted.location.batch_key
    return batch_key if batch_key in adata.obs.columns else None


def batch_codes(adata: AnnData, batch_key: str | None) -> Array | None:
    """Each cell's batch. The cells with no batch count as one more."""
    if batch_key is None:
        return None
    batches = Labels.of(adata, batch_key, "batch_key")
    if 2 * len(batches.names) > adata.n_obs:
        raise ValueError(
            f"adata.obs[{batch_key!r}] has {len(batches.names)} different values for {adata.n_obs} cells. "
            "Pass as batch_key a column of batches or donors."
        )
    return batches.codes + 1


def open_expression(
    adata: AnnData, fitted: Result | None, layer: str | None, progress: Progress
) -> tuple[str | None, Matrix | None]:
    """The layer and its genes, as ``fdr_pca`` had them if it has run. There may be no usable matrix."""
    location = Location("float32") if fitted is None else fitted.location
    if location.stays_counts and location.layer is not None and location.layer not in adata.layers:
        # The recipe's counts are gone, and their logarithms serve as well.
        location = replace(location, layer=None, stays_counts=False)
    if layer is None and location.layer is not None and location.layer not in adata.layers:
        raise ValueError(
            f"fdr_pca ran on adata.layers[{location.layer!r}], which is gone. Pass as layer the one that "
            "holds the normalised values, or run scfdrpca.tl.fdr_pca again."
        )
    layer = location.layer if layer is None else layer
    if adata.n_vars < MIN_SIZE or (layer is None and not has_matrix(adata)):
        return None, None
    if fitted is not None and location.obsm is None and has_same_genes(adata, fitted):
        mask = fitted.mask
    else:
        mask = resolve_mask(adata, ..., None)[1]
    present = tuple(name for name in location.covariates or () if name in adata.obs.columns)
    # With all its covariates in place, the fit's own coding of them holds.
    model = fitted.model if fitted is not None and present == location.covariates else None
    matrix = open_matrix(adata, Location("float32", layer, covariates=present or None), progress, mask, model)
    if fitted is not None and location.stays_counts and layer == location.layer:
        matrix = open_values(adata, fitted, matrix)
    return layer, matrix


def has_matrix(adata: AnnData) -> bool:
    return "X" in adata.file if adata.isbacked else adata.X is not None
