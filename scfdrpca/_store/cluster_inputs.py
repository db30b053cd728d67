"""Pick out of an AnnData what the tests of clusters read: the graph, the embedding and the matrix."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._matrix import MIN_SIZE, Matrix
from .._messages import listed
from .._progress import Progress
from .formats import read_result
from .genes import has_same_genes
from .inputs import open_matrix, require_key, resolve_mask
from .result import Keys, Location, Result, in_memory
from .slots import NEWER_KEY
from .staleness import is_replaced, open_values

_NEIGHBORS = "neighbors"
#: With this many genes or fewer, scanpy's neighbors ignores the PCA.
FEW_GENES = 50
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


def graph_settings(adata: AnnData, neighbors_key: str | None) -> dict[str, Any] | None:
    """What a methods paragraph says of the graph."""
    params = in_memory(_graph_entry(adata, neighbors_key).get("params", {}))
    return {name: params[name] for name in ("n_neighbors", "method") if name in params} or None


def read_graph(adata: AnnData, neighbors_key: str | None) -> Any:
    usual = "connectivities" if neighbors_key in {None, _NEIGHBORS} else f"{neighbors_key}_connectivities"
    name = _graph_entry(adata, neighbors_key).get("connectivities_key", usual)
    if name not in adata.obsp:
        raise ValueError(
            f"There is no neighbour graph in adata.obsp[{name!r}]. Run sc.pp.neighbors first, or pass its "
            "key_added as neighbors_key."
        )
    graph = adata.obsp[name]
    graph = sparse.csr_array(graph.compute() if hasattr(graph, "compute") else graph)
    if not (np.isfinite(graph.data).all() and graph.data.min(initial=0) >= 0):
        raise ValueError(
            f"adata.obsp[{name!r}] has weights that are negative or not finite. Run sc.pp.neighbors again."
        )
    return graph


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
    if n_pcs == 0 or (params and adata.n_vars <= FEW_GENES and _has_matrix(adata)):
        return Location("float32"), None
    has_only_newer = NEWER_KEY in adata.obsm and "X_pca" not in adata.obsm
    return _named(adata, NEWER_KEY if has_only_newer else "X_pca"), n_pcs


def _named(adata: AnnData, use_rep: Any) -> Location:
    if use_rep == "X" and use_rep not in adata.obsm:
        return Location("float32")
    if not isinstance(use_rep, str) or use_rep not in adata.obsm:
        raise ValueError(
            f"There is no embedding in adata.obsm[{use_rep!r}]. Run scfdrpca.tl.fdr_pca first, or pass as "
            f"use_rep one that is there: {listed(adata.obsm)}."
        )
    if _LAYOUT.search(use_rep):
        raise ValueError(
            f"The embedding {use_rep!r} is a layout for plots, such as UMAP's or t-SNE's. Those open gaps "
            "that the data do not have. Cluster on the components, or pass use_rep='X_pca'."
        )
    return Location("float32", obsm=use_rep)


def open_embedding(
    adata: AnnData, use_rep: str | None, key: str | None, neighbors_key: str | None, progress: Progress
) -> tuple[str, Matrix]:
    """Its name and values. By default those that the graph was built on."""
    if use_rep is None and key is None:
        location, n_pcs = _graph_input(adata, neighbors_key)
    else:
        location = _named(adata, Keys.of(key).obsm if use_rep is None else use_rep)
        n_pcs = None
    name = location.obsm or ("X" if location.layer is None else f"layers.{location.layer}")
    matrix = open_matrix(adata, location, progress)
    columns = matrix.columns[: n_pcs or None]
    if not len(columns):
        raise ValueError(
            f"adata.obsm[{name!r}] has no components, so these data show no structure that could set "
            "clusters apart. Treat the cells as one cluster, or bring more of them. To test the clusters "
            "all the same, run scfdrpca.tl.fdr_pca with min_comps=3."
        )
    return name, replace(matrix, columns=columns)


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
    if adata.n_vars < MIN_SIZE or (layer is None and not _has_matrix(adata)):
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


def _has_matrix(adata: AnnData) -> bool:
    return "X" in adata.file if adata.isbacked else adata.X is not None
