"""What the commands do."""

import inspect
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .. import get, pl, pp, tl
from .._messages import Refusal, counted, explaining
from .._method.model import Model
from .._method.selection import doubt_phrases, n_mostly_signal
from .._store.clusters import confidence_column, require_free
from .._store.formats import read_result
from .._store.inputs import require_key
from . import reading, writing
from .foreign import only_genes, scanpy_loaded
from .replacing import (
    file_states,
    output_format,
    replacing,
    require_apart,
    require_no_hindering_link,
    require_nothing_lost,
    require_writable,
)

_RECIPE_OPTIONS = {"modality", "n_top_genes", "depth", "target_sum"}


def demo(arguments: Namespace) -> None:
    _check_side_file(arguments.plot)
    with scanpy_loaded() as scanpy:
        sample = scanpy.datasets.pbmc68k_reduced()
    # Its raw values are logged counts per 10,000, from which the cells' totals give the counts back.
    totals = sample.obs[["n_counts"]].to_numpy()
    adata = AnnData(np.rint(np.expm1(sample.raw.X.toarray()) * totals / 1e4), var=sample.raw.var[[]])
    pp.recipe_fdr(adata, arguments.alpha)
    tl.clusters(adata)
    model = read_result(adata, None).model
    with replacing(arguments.plot) as draft:
        _save_summary(adata, arguments, draft)
    print(f"pbmc68k_reduced: {adata.n_obs} cells, {adata.n_vars} genes\n{_genes_sentence(adata)}\n")
    print(get.components(adata).head(model.selection.n_comps + 3).round(3).to_string(), end="\n\n")
    print(_sentence(model), end="\n\n")
    print(get.clusters(adata).round(2).to_string(), end="\n\n")
    print(f"The summary figure is in {arguments.plot}")


def run(arguments: Namespace) -> None:
    """If the formats agree, the output is a copy of the input with only the changed entries written."""
    source = arguments.input
    target = arguments.output
    key = getattr(arguments, "key_added", None)
    is_recipe = _uses_recipe(arguments)
    kind = reading.input_format(source)
    target_kind = output_format(target)
    is_copy = kind == target_kind and not arguments.raw
    _check_paths(arguments, kind, target_kind)
    with explaining("read", source):
        states = file_states(source) if is_copy else {}
        compression = writing.compression_of(source) if kind == target_kind == "h5ad" else {}
    # The recipe keeps the counts beside their logarithms.
    n_copies = 2 if _replaces_x(arguments) else 1
    require_writable(target, n_copies * sum(size for size, _ in states.values()))
    require_nothing_lost(target, source if is_copy else None)
    if key is not None:
        writing.require_storable_key("--key-added", key, target_kind)
    writing.require_storable_key("--cluster-key", arguments.cluster_key, target_kind)

    if is_copy:
        layer = getattr(arguments, "layer", None)
        with reading.read_needed(source, kind, layer, backed=arguments.backed) as adata:
            before = writing.entries_of(adata)
            _analyse(adata, arguments)
            changes = writing.changes_between(before, writing.entries_of(adata))
    else:
        adata = reading.read_raw(source, kind) if arguments.raw else reading.read_whole(source, kind)
        # The recipe picks its modality's features itself.
        if kind.startswith("10x") and not is_recipe:
            adata = only_genes(adata)
        if target_kind == "h5ad" and not compression:
            require_writable(target, n_copies * sys.getsizeof(adata))
        _analyse(adata, arguments)

    # All files are written before any takes its place.
    with ExitStack() as drafts:
        for name, path in _side_files(arguments).items():
            _SAVERS[name](adata, arguments, drafts.enter_context(replacing(path)))
        draft = drafts.enter_context(replacing(target))
        if is_copy:
            writing.write_copy(source, draft, adata, changes, compression)
        else:
            writing.write_new(adata, draft, target_kind, compression)
        if is_copy and file_states(source) != states:
            raise Refusal(f"{source} changed during the run, so nothing was written. Run again.")
        # Something else may have taken the name since the run began.
        output_format(target)
    _print_result(adata, key, arguments)


def _check_paths(arguments: Namespace, kind: str, target_kind: str) -> None:
    source = arguments.input
    target = arguments.output
    is_in_place = target.exists() and target.samefile(source)
    if arguments.raw and (arguments.backed or is_in_place):
        raise Refusal(
            "--raw makes a new AnnData of raw's genes, without X and the layers. Give it another OUT "
            "than IN, and leave out --backed."
        )
    if arguments.backed and kind != target_kind:
        raise Refusal(
            f"--backed cannot convert {kind} to {target_kind}. Leave it out, or give an h5ad or zarr input "
            "and an output of the same format."
        )
    with explaining("read", source):
        require_apart(source, kind, target)
        if kind == target_kind == "h5ad" and not arguments.raw:
            require_no_hindering_link(source, target, replaces_x=_replaces_x(arguments))
    # A folder of 10x files may take the plots and the table.
    taken = [target] if kind == "10x mtx" else [source, target]
    for name, path in _side_files(arguments).items():
        if name != "plot" and not arguments.clusters:
            raise Refusal(f"--{name.replace('_', '-')} describes the clusters. Add --clusters.")
        _check_side_file(path, *taken, is_table=name == "cluster_table")
        taken.append(path)


def _replaces_x(arguments: Namespace) -> bool:
    return "modality" in arguments and "layer" not in arguments and not arguments.backed


def _side_files(arguments: Namespace) -> dict[str, Path]:
    return {name: path for name in _SAVERS if (path := getattr(arguments, name)) is not None}


def _analyse(adata: AnnData, arguments: Namespace) -> None:
    accepted = {*inspect.signature(tl.fdr_pca).parameters, *_RECIPE_OPTIONS}
    options = {name: value for name, value in vars(arguments).items() if name in accepted}
    categorical = getattr(arguments, "categorical", [])
    if categorical:
        options["covariates"] = [*options.get("covariates", ()), *categorical]
    tool = pp.recipe_fdr if "modality" in options else tl.fdr_pca
    column = arguments.cluster_key
    if arguments.clusters:
        require_free(adata, column, confidence_column(column), argument="--cluster-key")
    with _as_categories(adata, categorical):
        tool(adata, **options)
        if arguments.clusters:
            tl.clusters(adata, key_added=column, key=options.get("key_added"), rng=options.get("rng", 0))


def _print_result(adata: AnnData, key: str | None, arguments: Namespace) -> None:
    model = read_result(adata, key).model
    report = _report(model)
    sentence = _sentence(model)
    if "modality" in arguments:
        report["n_genes"] = len(model.loadings)
        sentence = f"{_genes_sentence(adata)} {sentence}"
    if arguments.clusters:
        report["n_clusters"] = adata.obs[arguments.cluster_key].nunique()
        sentence += f" Found {counted(report['n_clusters'], 'cluster')}."
    print(json.dumps(report) if arguments.json else sentence)


def _uses_recipe(arguments: Namespace) -> bool:
    given = vars(arguments).keys()
    if "modality" not in given and given & _RECIPE_OPTIONS:
        raise ValueError("--n-top-genes, --depth and --target-sum belong to the recipe. Add --recipe rna.")
    if "modality" in given and "obsm" in given:
        raise ValueError("--recipe starts from counts, so it cannot go with --obsm. Leave out one of them.")
    return "modality" in given


def _genes_sentence(adata: AnnData) -> str:
    return f"Took {adata.var['highly_variable'].sum()} of {adata.n_vars} features."


@contextmanager
def _as_categories(adata: AnnData, names: list[str]) -> Iterator[None]:
    """The columns get their own type back, so that the output has them as the input does."""
    for name in names:
        require_key(adata.obs, name, "--categorical", "obs")
    columns = {name: adata.obs[name] for name in names}
    adata.obs = adata.obs.astype(dict.fromkeys(names, "category"))
    yield
    for name, column in columns.items():
        adata.obs[name] = column.array


def _check_side_file(path: Path, *taken: Path, is_table: bool = False) -> None:
    noun, usual = ("table", ".csv or .tsv") if is_table else ("plot", ".png, .pdf or .svg")
    suffixes = ("csv", "tsv") if is_table else FigureCanvasBase.get_supported_filetypes()
    with explaining("write", path):
        is_special = path.exists() and not path.is_file()
    if is_special or path.suffix[1:].lower() not in suffixes:
        raise ValueError(f"Cannot save a {noun} as {path}. Name a file that ends in {usual}.")
    if any(path.resolve().is_relative_to(each.resolve()) for each in taken):
        raise ValueError(
            f"The {noun} {path} would overwrite data. Choose a path outside IN, OUT and the other files."
        )
    require_writable(path)


def _save_summary(adata: AnnData, arguments: Namespace, draft: Path) -> None:
    key = getattr(arguments, "key_added", None)
    figure = Figure(figsize=(10.4, 4.2), layout="constrained")
    pl.summary(adata, key=key, ax=tuple(figure.subplots(1, 2)), show=False, save=draft)


def _save_tree(adata: AnnData, arguments: Namespace, draft: Path) -> None:
    column = arguments.cluster_key
    figure = Figure(figsize=(7.5, 2 + 0.21 * adata.obs[column].nunique()), layout="constrained")
    pl.clusters(adata, column, ax=figure.subplots(), show=False, save=draft)


def _save_markers(adata: AnnData, arguments: Namespace, draft: Path) -> None:
    column = arguments.cluster_key
    if get.cluster_markers(adata, column).empty:
        # A pipeline expects the file, and one cluster is no reason to lose the result.
        figure = Figure(figsize=(4, 1))
        figure.text(0.5, 0.5, "There are no markers to draw.", horizontalalignment="center")
        figure.savefig(draft)
        return
    with scanpy_loaded():
        pl.cluster_markers(adata, column, show=False, save=draft)


def _save_table(adata: AnnData, arguments: Namespace, draft: Path) -> None:
    get.clusters(adata, arguments.cluster_key).to_csv(
        draft, sep="\t" if draft.suffix.lower() == ".tsv" else ",", float_format="%.6g"
    )


#: By the flag that names the file.
_SAVERS = {
    "plot": _save_summary,
    "cluster_plot": _save_tree,
    "marker_plot": _save_markers,
    "cluster_table": _save_table,
}


def _report(model: Model) -> dict[str, Any]:
    selection = model.selection
    outliers = model.selection.estimate.outliers
    return {
        "n_comps": selection.n_comps,
        "alpha": selection.alpha,
        "side": selection.side,
        "estimated_fdr": selection.kept_fdr,
        "alpha_exceeded": selection.alpha_exceeded,
        "rank": outliers.rank,
        "n_outliers": outliers.count,
        "solver": model.solver,
        "verdict": selection.verdict,
    }


def _sentence(model: Model) -> str:
    """The rank is left to the JSON: it counts outliers only, so beside k it would read as a contradiction."""
    selection = model.selection
    details = [f"side: {selection.side}", f"estimated FDR: {selection.kept_fdr:.3f}"]
    if selection.n_comps:
        details.append(f"mostly signal: {n_mostly_signal(selection)}")
    sentence = f"Kept {selection.n_comps} components at alpha={selection.alpha:g} ({'; '.join(details)})."
    doubts = ", ".join(doubt_phrases(selection))
    return f"{sentence} Doubts: {doubts}." if doubts else sentence
