"""What the commands do."""

import inspect
import json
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
from .._messages import Refusal, explaining
from .._method.model import Model
from .._method.selection import doubt_phrases, n_mostly_signal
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
    require_writable,
)

_RECIPE_OPTIONS = {"modality", "n_top_genes", "depth", "target_sum"}


def demo(arguments: Namespace) -> None:
    _check_plot(arguments.plot)
    with scanpy_loaded() as scanpy:
        sample = scanpy.datasets.pbmc68k_reduced()
    # Its raw values are logged counts per 10,000, from which the cells' totals give the counts back.
    totals = sample.obs[["n_counts"]].to_numpy()
    adata = AnnData(np.rint(np.expm1(sample.raw.X.toarray()) * totals / 1e4))
    pp.recipe_fdr(adata, arguments.alpha)
    model = read_result(adata, None).model
    with replacing(arguments.plot) as draft:
        _save_plot(adata, None, draft)
    print(f"pbmc68k_reduced: {adata.n_obs} cells, {adata.n_vars} genes\n{_genes_sentence(adata)}\n")
    print(get.components(adata).head(model.selection.n_comps + 3).round(3).to_string(), end="\n\n")
    print(_sentence(model))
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
    require_writable(target, sum(size for size, _ in states.values()))
    if key is not None:
        writing.require_storable_key(key, target_kind)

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
        _analyse(adata, arguments)

    # The plot and the data are both written before either takes its place.
    with ExitStack() as drafts:
        if arguments.plot is not None:
            _save_plot(adata, key, drafts.enter_context(replacing(arguments.plot)))
        draft = drafts.enter_context(replacing(target))
        if is_copy:
            writing.write_copy(source, draft, adata, changes)
        else:
            writing.write_new(adata, draft, target_kind)
        if is_copy and file_states(source) != states:
            raise Refusal(f"{source} changed during the run, so nothing was written. Run again.")
        # Something else may have taken the name since the run began.
        output_format(target)
    _print_result(adata, key, is_recipe=is_recipe, as_json=arguments.json)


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
            replaces_x = "modality" in arguments and "layer" not in arguments and not arguments.backed
            require_no_hindering_link(source, target, replaces_x=replaces_x)
    if arguments.plot is not None:
        # A folder of 10x files may take the plot.
        stores = [target] if kind == "10x mtx" else [source, target]
        _check_plot(arguments.plot, *stores)


def _analyse(adata: AnnData, arguments: Namespace) -> None:
    accepted = {*inspect.signature(tl.fdr_pca).parameters, *_RECIPE_OPTIONS}
    options = {name: value for name, value in vars(arguments).items() if name in accepted}
    categorical = getattr(arguments, "categorical", [])
    if categorical:
        options["covariates"] = [*options.get("covariates", ()), *categorical]
    tool = pp.recipe_fdr if "modality" in options else tl.fdr_pca
    with _as_categories(adata, categorical):
        tool(adata, **options)


def _print_result(adata: AnnData, key: str | None, *, is_recipe: bool, as_json: bool) -> None:
    model = read_result(adata, key).model
    report = _report(model)
    sentence = _sentence(model)
    if is_recipe:
        report["n_genes"] = len(model.loadings)
        sentence = f"{_genes_sentence(adata)} {sentence}"
    print(json.dumps(report) if as_json else sentence)


def _uses_recipe(arguments: Namespace) -> bool:
    given = vars(arguments).keys()
    if "modality" not in given and given & _RECIPE_OPTIONS:
        raise ValueError("--n-top-genes, --depth and --target-sum belong to the recipe. Add --recipe rna.")
    if "modality" in given and given & {"obsm", "mask_var"}:
        raise ValueError(
            "--recipe starts from counts and chooses the genes itself. Leave out --obsm, --mask-var and "
            "--no-mask-var."
        )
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


def _check_plot(path: Path, *data: Path) -> None:
    with explaining("write", path):
        is_special = path.exists() and not path.is_file()
    if is_special or path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot save a plot as {path}. Name a file that ends in .png, .pdf or .svg.")
    if any(path.resolve().is_relative_to(each.resolve()) for each in data):
        raise ValueError(f"The plot {path} would overwrite data. Choose a path outside IN and OUT.")
    require_writable(path)


def _save_plot(adata: AnnData, key: str | None, draft: Path) -> None:
    figure = Figure(figsize=(10.4, 4.2), layout="constrained")
    pl.summary(adata, key=key, ax=tuple(figure.subplots(1, 2)), show=False, save=draft)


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
