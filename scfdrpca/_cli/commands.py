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
from .._files.atomic import replacing, require_writable
from .._files.errors import explaining
from .._files.foreign import only_genes, scanpy_loaded
from .._files.transfer import Transfer
from .._model.model import Model
from .._stats import description
from .._store import slots
from .._store.inputs import require_key
from .._store.layout import RECIPE
from .._store.recipes import NORMALISED

_RECIPE_OPTIONS = {"modality", "n_top_genes", "depth", "target_sum"}


def demo(arguments: Namespace) -> None:
    _check_plot(arguments.plot)
    with scanpy_loaded() as scanpy:
        sample = scanpy.datasets.pbmc68k_reduced()
    # Its raw values are logged counts per 10,000, from which the cells' totals give the counts back.
    totals = sample.obs[["n_counts"]].to_numpy()
    adata = AnnData(np.rint(np.expm1(sample.raw.X.toarray()) * totals / 1e4))
    pp.recipe_fdr(adata, arguments.alpha)
    model = slots.read(adata, None).model
    with explaining("write", arguments.plot), replacing(arguments.plot) as draft:
        _save_plot(adata, None, draft, arguments.plot)
    print(f"pbmc68k_reduced: {adata.n_obs} cells, {adata.n_vars} genes\n{_genes_sentence(adata)}\n")
    print(get.components(adata).head(model.selection.n_comps + 3).round(3).to_string(), end="\n\n")
    print(_sentence(model))
    print(f"The summary figure is in {arguments.plot}")


def run(arguments: Namespace) -> None:
    is_recipe, plot = _uses_recipe(arguments), arguments.plot
    replaces_x = is_recipe and not arguments.backed and "layer" not in arguments
    transfer = Transfer(
        arguments.input,
        arguments.output,
        backed=arguments.backed,
        replaces_x=replaces_x,
        from_raw=arguments.raw,
    )
    if plot is not None:
        _check_plot(plot, *transfer.stores)
    accepted = {*inspect.signature(tl.fdr_pca).parameters, *_RECIPE_OPTIONS}
    options = {name: value for name, value in vars(arguments).items() if name in accepted}
    if (key := options.get("key_added")) is not None:
        transfer.check_key(key)
    if categorical := getattr(arguments, "categorical", []):
        options["covariates"] = [*options.get("covariates", ()), *categorical]

    with transfer.read(options.get("layer"), (NORMALISED, RECIPE)) as whole:
        # The recipe picks its modality's features itself.
        adata = only_genes(whole) if transfer.is_10x and not is_recipe else whole
        with _as_categories(adata, categorical):
            (pp.recipe_fdr if is_recipe else tl.fdr_pca)(adata, **options)
    with ExitStack() as drafts:
        # Both are written before either takes its place.
        if plot is not None:
            drafts.enter_context(explaining("write", plot))
            _save_plot(adata, key, drafts.enter_context(replacing(plot)), plot)
        transfer.write(adata)
    model = slots.read(adata, key).model
    if arguments.json:
        print(json.dumps(_report(model) | ({"n_genes": len(model.loadings)} if is_recipe else {})))
    else:
        print(f"{_genes_sentence(adata)} {_sentence(model)}" if is_recipe else _sentence(model))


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


def _save_plot(adata: AnnData, key: str | None, draft: Path, name: Path) -> None:
    figure = Figure(figsize=(10.4, 4.2), layout="constrained")
    pl.summary(adata, key=key, ax=tuple(figure.subplots(1, 2)), show=False)
    figure.savefig(draft, format=name.suffix[1:].lower(), dpi=150)


def _report(model: Model) -> dict[str, Any]:
    selection, outliers = model.selection, model.selection.estimate.outliers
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
    mostly = f"; mostly signal: {description.n_mostly_signal(selection)}" * (selection.n_comps > 0)
    doubts = ", ".join(description.doubt_phrases(selection))
    return (
        f"Kept {selection.n_comps} components at alpha={selection.alpha:g} (side: {selection.side}; "
        f"estimated FDR: {selection.kept_fdr:.3f}{mostly})." + f" Doubts: {doubts}." * bool(doubts)
    )
