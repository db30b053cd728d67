"""What the methods paragraph says of the clusters."""

from collections import Counter
from collections.abc import Mapping

from anndata import AnnData

from .._model.clusters.merging import MIN_SHARE
from .._model.clusters.pairs import DISTINCT, GRADIENT, MARKERS, NO_GAP, NOISE, TOO_FEW
from .._stats.description import counted, joined
from .._store import clusters
from .._store.cluster_layout import Clusters
from .._store.layout import in_memory
from .._store.result import Result

_VERDICTS = {
    GRADIENT: "differed along a gradient",
    NOISE: "differed only by noise",
    TOO_FEW: "had too few cells to tell",
    NO_GAP: "could not be examined further",
}
_KERNELS = {"umap": "UMAP's weights", "gauss": "Gaussian weights", "jaccard": "Jaccard weights"}


def cluster_sentences(adata: AnnData, result: Result, groupby: str | None) -> str:
    columns = clusters.merged_columns(adata) if groupby is None else [clusters.find_column(adata, groupby)]
    current = [column for column in columns if clusters.is_current(adata, column, result.digest)]
    if groupby is not None and not current:
        raise ValueError(
            f"The clusters or the components have changed since {groupby!r} was tested. Cluster on the "
            "present components, and run scfdrpca.tl.distinct_clusters again."
        )
    sentences = []
    for column in current:
        tested = clusters.read_column(adata, column, None)
        params = tested.params
        if groupby or params["use_rep"] == result.keys.obsm or params.get("key") == result.place.key_added:
            sentences += [
                _clustering(adata, tested, result),
                _rule(tested),
                _outcome(tested),
                _batches(tested),
            ]
    return " ".join(filter(None, sentences))


def _clustering(adata: AnnData, tested: Clusters, result: Result) -> str:
    params = tested.params
    integration = ""
    scores = f"the embedding '{params['use_rep']}'"
    if params["use_rep"] == result.keys.obsm:
        scores = "these components"
    elif "harmony" in params["use_rep"].lower():
        integration = "The scores were then integrated with Harmony (Korsunsky et al., 2019). "
        scores = "the integrated scores"
    graph = params.get("neighbors", {})
    if "n_neighbors" in graph:
        kernel = f" with {_KERNELS[graph['method']]}" if graph.get("method") in _KERNELS else ""
        scores += f", with a graph of {graph['n_neighbors']} nearest neighbours{kernel}"
    origin = _origin(adata, params["groupby"])
    count = counted(len(tested.names), "cluster")
    return f"{integration}Of {count} {origin}, neighbouring pairs were tested on {scores}."


def _origin(adata: AnnData, groupby: str) -> str:
    """Of scanpy's clusterings, only Leiden stores both of these settings."""
    entry = adata.uns.get(groupby)
    params = in_memory(entry.get("params", {})) if isinstance(entry, Mapping) else {}
    if "resolution" in params and "n_iterations" in params:
        return f"from the Leiden algorithm (Traag et al., 2019) at resolution {params['resolution']}"
    return f"in '{groupby}'"


def _rule(tested: Clusters) -> str:
    params = tested.params
    rule = "A pair was merged unless the cells' density had a gap between them"
    rule += f", at an FDR of splits of {params['q']:g}"
    if params["merge"] == "noise":
        return f"{rule}, or the cut between them followed more than noise."
    if params["merge"] == "all" or tested.markers is None:
        return f"{rule}."
    within = f" within the batches in '{params['batch_key']}'" if "batch_key" in params else ""
    return (
        f"{rule}, or each had marker genes of its own{within} (over twofold in mean value, Bonferroni p "
        f"below 0.01) and either those were very strong or the split held over {MIN_SHARE:.1%} of the "
        "variance between clusters."
    )


def _outcome(tested: Clusters) -> str:
    text = f"This left {counted(len(tested.groups), 'cluster')}."
    merged = Counter(pair.verdict for pair in tested.pairs if pair.merged)
    if merged:
        kinds = [f"{count} {_VERDICTS[verdict]}" for verdict, count in sorted(merged.items())]
        text += f" Of the {counted(merged.total(), 'merged pair')}, {joined(kinds)}."
    apart = Counter(pair.verdict for pair in tested.pairs if not pair.merged)
    if apart[MARKERS]:
        text += (
            f" Of the {counted(apart.total(), 'neighbouring pair')} left apart, {apart[DISTINCT]} had a "
            f"gap, and {apart[MARKERS]} had only markers, for which no error rate is stated."
        )
    return text


def _batches(tested: Clusters) -> str:
    if (batch_key := tested.params.get("batch_key")) is None:
        return ""
    follows = [pair.follows_batch for pair in tested.pairs if not pair.merged]
    splits = counted(len(follows), "split")
    n_following = sum(follows) or "none"
    return f"Of the {splits} that remained, {n_following} mostly followed the batches in '{batch_key}'."
