"""The sentences of the methods paragraph on clusters and labels."""

from collections import Counter
from collections.abc import Mapping

from anndata import AnnData

from .._clusters.consensus import STABLE
from .._clusters.cuts import GRADIENT, NO_GAP, NOISE, TOO_FEW
from .._clusters.merging import CLEAR_MARKERS, DISTINCT, MIN_SHARE
from .._clusters.runs import DRAWN_SHARE, MODERATE, N_LINKS, fine_resolution
from .._clusters.sketch import MAX_CELLS
from .._messages import counted, joined, warn
from .._store.cluster_format import Clusters
from .._store.cluster_inputs import read_labels
from .._store.clusters import find_result, present_labels, result_columns, stored
from .._store.result import Result, in_memory

_LEIDEN = "the Leiden algorithm (Traag et al., 2019)"
_PAIR_PHRASES = {
    GRADIENT: "differed along a gradient",
    NOISE: "differed only by noise",
    TOO_FEW: "had too few cells to tell",
    NO_GAP: "could not be examined further",
}


def cluster_sentences(
    adata: AnnData, result: Result, groupby: str | None, *, details: bool, later: tuple[str, ...] = ()
) -> list[str]:
    """``later`` has the columns of the runs that went on to split these labels."""
    results = [stored(adata, column) for column in result_columns(adata) if column not in later]
    current = {each.column: each for each in results if _is_current(adata, each, result)}
    named = None if groupby is None else find_result(adata, groupby)
    if groupby is None:
        described = [each for each in current.values() if _rests_on(each, result)]
    elif named is not None and not _has_same_pca(named, result):
        raise ValueError(
            f"The components have changed since {groupby!r} was made. Cluster again on the present ones."
        )
    elif named is not None and named.column in current:
        described = [named]
    else:
        # The user's own labels are credited to the finest clusters that they pool, if there are any.
        pooled = [each for each in current.values() if _is_source(adata, each, groupby)]
        described = sorted(pooled, key=lambda each: len(each.groups))[-1:]

    for each in results:
        is_asked_for = groupby is None or (named is not None and each.column == named.column)
        if is_asked_for and _has_same_pca(each, result) and each.column not in current:
            warn(
                f"The paragraph leaves out how {each.column!r} was made, since the cells' names or the "
                "labels behind it have changed. Cluster again, or describe that step yourself."
            )

    sentences = []
    for each in described:
        parent = each.params.get("restrict_to")
        # Without groupby, the first run is described in its own turn.
        if groupby is not None and parent not in {None, each.column, groupby} and parent in adata.obs.columns:
            sentences += cluster_sentences(
                adata, result, parent, details=details, later=(*later, each.column)
            )
        sentences += [_start(adata, each, result, details), _rule(each, details), _again(each)]
        sentences += [_outcome(each, details), _batches(each, details)]
    if groupby is not None:
        is_named = bool(described) and described[0] is named
        column = described[0].column if is_named else groupby
        sentences.append(_labels(adata, column, described[0] if described else None, is_named))
    return sentences


def _has_same_pca(clusters: Clusters, result: Result) -> bool:
    """Format 1 did not store the PCA."""
    return bool(clusters.params.get("pca", result.digest) == result.digest)


def _is_current(adata: AnnData, clusters: Clusters, result: Result) -> bool:
    """Whether the PCA, the clusters and the labels that they split are still those of the run."""
    columns = [clusters.params["groupby"]]
    if clusters.params.get("restrict_to") in adata.obs.columns:
        columns.append(clusters.params["restrict_to"])
    has_labels = all(present_labels(adata, clusters, column) is not None for column in columns)
    return _has_same_pca(clusters, result) and has_labels


def _is_source(adata: AnnData, clusters: Clusters, column: str) -> bool:
    """Whether the column pools the clusters. Labels that undo all of a run's splits owe nothing to it."""
    labels = present_labels(adata, clusters, column)
    parent = clusters.params.get("restrict_to")
    parents = None if parent in {None, clusters.column} else present_labels(adata, clusters, parent)
    if labels is None or parents is None:
        return labels is not None
    return len(set(zip(parents.codes, labels.codes, strict=True))) > len(set(parents.codes))


def _rests_on(clusters: Clusters, result: Result) -> bool:
    return (
        clusters.params["use_rep"] == result.keys.obsm
        or clusters.params.get("key") == result.location.key_added
    )


def _start(adata: AnnData, clusters: Clusters, result: Result, details: bool) -> str:
    params = clusters.params
    integration = ""
    scores = f"the embedding '{params['use_rep']}'"
    if params["use_rep"] == result.keys.obsm:
        scores = "these components"
    elif "harmony" in params["use_rep"].lower():
        integration = "The scores were then integrated with Harmony (Korsunsky et al., 2019). "
        scores = "the integrated scores"
    if not clusters.is_consensus:
        count = counted(len(clusters.names), "cluster")
        origin = _origin(adata, params["groupby"])
        return f"{integration}Of {count} {origin}, neighbouring pairs were tested on {scores}."

    cells = "Cells"
    if "restrict_to" in params:
        labels = joined([f"'{name}'" for name in params["restricted"]])
        cells = f"The cells of {labels} in '{params['restrict_to']}'"
    runs = f"{params['n_runs']} runs of {_LEIDEN}"
    text = f"{integration}{cells} were clustered on {scores} by the consensus of {runs}"
    if not details:
        return f"{text} on resampled cells."
    # With restrict_to, each label had a resolution of its own.
    n_cells = min(int(clusters.sizes.sum()), MAX_CELLS)
    resolution = "" if "restrict_to" in params else f" at resolution {fine_resolution(n_cells):.2g}"
    sketch = ""
    if clusters.sizes.sum() > MAX_CELLS:
        sketch = f" The runs used at most {MAX_CELLS:,} cells, whose votes placed the others."
    return (
        f"{text}{resolution}, each on {DRAWN_SHARE:.0%} of the cells with a graph of {N_LINKS} "
        f"shared nearest neighbours (seed {params['rng']}). A linear discriminant refined the borders."
        f"{sketch}"
    )


def _origin(adata: AnnData, groupby: str) -> str:
    """Of scanpy's clusterings, only Leiden stores both of these settings."""
    entry = adata.uns.get(groupby)
    params = in_memory(entry.get("params", {})) if isinstance(entry, Mapping) else {}
    if "resolution" in params and "n_iterations" in params:
        return f"from {_LEIDEN} at resolution {params['resolution']}"
    return f"in '{groupby}'"


def _rule(clusters: Clusters, details: bool) -> str:
    params = clusters.params
    reasons = [f"a gap in density (FDR of splits {params['q']:g})"]
    if params.get("merge") == "noise":
        reasons.append("a cut that followed more than noise")
    elif params.get("merge") != "all" and clusters.markers is not None:
        markers = "marker genes"
        gradient = "a recurring gradient"
        if details:
            within = f" within the batches in '{params['batch_key']}'" if "batch_key" in params else ""
            markers += (
                f" on both sides{within} (over twofold in mean value, Bonferroni p below 0.01, and either a "
                f"Cohen's d of {CLEAR_MARKERS:g} for the top three or over {MIN_SHARE:.1%} of the variance "
                "between clusters)"
            )
            gradient += (
                f" (a split that runs at resolutions from {MODERATE[0]:g} to {MODERATE[-1]:g} repeated)"
            )
        reasons += [markers, gradient] if "n_runs" in params else [markers]
    *first, last = reasons
    either = f"{', '.join(first)} or {last}" if first else last
    return f"Neighbouring clusters were merged unless {either} set them apart."


def _again(clusters: Clusters) -> str:
    if "split_again" not in clusters.params:
        return ""
    labels = joined([f"'{name}'" for name in clusters.params["split_again"]])
    return f"The cells of {labels} were then clustered again in the same way."


def _outcome(clusters: Clusters, details: bool) -> str:
    stability = clusters.stability
    text = f"This left {counted(len(clusters.groups), 'cluster')}"
    if "restrict_to" in clusters.params:
        chosen = tuple(f"{name}," for name in clusters.params["restricted"])
        stability = stability[[f"{name},".startswith(chosen) for name in clusters.names]]
        text = f"This split them into {counted(len(stability), 'cluster')}"
    if clusters.is_consensus and len(clusters.groups) > 1:
        level = f" (a mean Jaccard index of at least {STABLE:g})" if details else ""
        text += f", {(stability >= STABLE).sum()} of them stable under resampling{level}"
    text += "."
    if not details:
        return text
    merged = Counter(pair.kind for pair in clusters.pairs if pair.merged)
    if merged:
        kinds = [f"{count} {_PAIR_PHRASES[kind]}" for kind, count in sorted(merged.items())]
        text += f" Of the {counted(merged.total(), 'merged pair')}, {joined(kinds)}."
    has_gap = [pair.kind == DISTINCT for pair in clusters.pairs if not pair.merged]
    if not all(has_gap):
        text += (
            f" Of the {counted(len(has_gap), 'neighbouring pair')} left apart, {sum(has_gap)} had a gap. No "
            "error rate is stated for the others."
        )
    return text


def _batches(clusters: Clusters, details: bool) -> str:
    if (batch_key := clusters.params.get("batch_key")) is None:
        return ""
    follows = [pair.follows_batch for pair in clusters.pairs if not pair.merged]
    if not details and not any(follows):
        return ""
    splits = counted(len(follows), "neighbouring pair")
    n_following = sum(follows) or "none"
    return f"Of the {splits} that remained, {n_following} mostly followed the batches in '{batch_key}'."


def _labels(adata: AnnData, column: str, clusters: Clusters | None, is_own_column: bool) -> str:
    if is_own_column and column not in adata.obs.columns:
        return ""
    labels = read_labels(adata, column, "groupby")
    count = len(labels.names)
    if clusters is None:
        n_missing = int((labels.codes < 0).sum())
        missing = f", and {counted(n_missing, 'cell')} got none" if n_missing else ""
        return f"The cells were given {counted(count, 'label')} ('{column}'){missing}."
    if is_own_column and count == len(clusters.groups):
        return ""
    return f"The clusters were then named or pooled, which gave {counted(count, 'label')} ('{column}')."
