"""What the commands do."""

import inspect
import json
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from anndata import AnnData
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .. import get, pl, tl
from ..tl import _slots
from . import stores
from .atomic import replacing


def demo(arguments: Namespace) -> None:
    import scanpy as sc

    _check_plot(arguments.plot)
    adata = sc.datasets.pbmc68k_reduced()
    tl.fdr_pca(adata, arguments.alpha)
    result = _slots.read(adata, None)
    with stores.explaining("write", arguments.plot), replacing(arguments.plot) as draft:
        _save_plot(adata, None, draft, arguments.plot)
    print(f"pbmc68k_reduced: {adata.n_obs} cells, {adata.n_vars} genes\n")
    print(get.components(adata).head(result.selection.n_comps + 3).round(3).to_string(), end="\n\n")
    print(_sentence(result))
    print(f"The summary figure is in {arguments.plot}")


def run(arguments: Namespace) -> None:
    source, target, plot = arguments.input, arguments.output, arguments.plot
    kind, target_kind = stores.input_format(source), stores.output_format(target)
    _check_paths(source, target, plot)
    if arguments.backed and kind != target_kind:
        raise ValueError(f"--backed cannot convert {kind} to {target_kind}. Let OUT end in .{kind}.")
    accepted = inspect.signature(tl.fdr_pca).parameters
    options = {name: value for name, value in vars(arguments).items() if name in accepted}
    key = options.get("key_added")

    if arguments.backed:
        with stores.read_backed(source, kind) as adata:
            before = _entries(adata)
            tl.fdr_pca(adata, **options)
    else:
        tl.fdr_pca(adata := stores.read(source, kind), **options)

    with ExitStack() as drafts:
        # Both are written before either takes its place.
        if plot is not None:
            with stores.explaining("write", plot):
                _save_plot(adata, key, drafts.enter_context(replacing(plot)), plot)
        with stores.explaining("write", target), replacing(target) as draft:
            if arguments.backed:
                stores.copy_with_changes(source, draft, kind, _changes(before, _entries(adata)))
            else:
                stores.write(adata, draft, target_kind)
    result = _slots.read(adata, key)
    print(json.dumps(_report(result)) if arguments.json else _sentence(result))


def _check_paths(source: Path, target: Path, plot: Path | None) -> None:
    _require_folder(target)
    source, target = source.resolve(), target.resolve()
    if source != target and (source.is_relative_to(target) or target.is_relative_to(source)):
        raise ValueError("IN and OUT lie one inside the other. Choose another OUT.")
    if plot is not None:
        _check_plot(plot)
        if any(plot.resolve().is_relative_to(data) for data in (source, target)):
            raise ValueError(f"The plot {plot} would overwrite data. Choose a path outside IN and OUT.")


def _check_plot(path: Path) -> None:
    _require_folder(path)
    if path.is_dir() or path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot save a plot as {path}. Name a file that ends in .png, .pdf or .svg.")


def _require_folder(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(f"The folder for {path} does not exist. Create it first.")


def _save_plot(adata: AnnData, key: str | None, draft: Path, name: Path) -> None:
    figure = Figure(figsize=(10.4, 3.9), layout="constrained")
    pl.summary(adata, key=key, ax=tuple(figure.subplots(1, 2)), show=False)
    figure.savefig(draft, format=name.suffix[1:].lower(), dpi=150)


def _entries(adata: AnnData) -> dict[tuple[str, str], Any]:
    return {
        (slot, key): value for slot in ("obsm", "varm", "uns") for key, value in getattr(adata, slot).items()
    }


def _changes(
    before: dict[tuple[str, str], Any], after: dict[tuple[str, str], Any]
) -> list[tuple[str, str, Any]]:
    return [
        (*place, after.get(place)) for place in before | after if before.get(place) is not after.get(place)
    ]


def _report(result: _slots.Result) -> dict[str, Any]:
    selection, outliers = result.selection, result.selection.estimate.outliers
    return {
        "n_comps": selection.n_comps,
        "alpha": selection.alpha,
        "side": selection.side,
        "estimated_fdr": selection.kept_fdr,
        "alpha_exceeded": selection.alpha_exceeded,
        "rank": outliers.rank,
        "n_outliers": outliers.count,
        "solver": result.solver,
        "verdict": {"ok": not selection.doubts, "doubts": dict(selection.doubts)},
    }


def _sentence(result: _slots.Result) -> str:
    return (
        "Kept {n_comps} components at alpha={alpha:g} (side: {side}; estimated FDR: {estimated_fdr:.3f}; "
        "rank: {rank})."
    ).format(**_report(result))
