"""The command line: its flags, and how it ends."""

import signal
import sys
import warnings
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from .._messages import FDRWarning
from .._types import Modality, Noise, Side, Solver
from .._version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # A scheduler's request to terminate becomes an interrupt, so that drafts are removed.
    earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FDRWarning)
            warnings.showwarning = _show_warning
            from . import commands  # After parsing, so that --help is instant.

            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        _say("error", str(error) or type(error).__name__)
        return 1
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    # Some libraries turn their own warnings back on when imported.
    if isinstance(message, FDRWarning):
        _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    print(f"scfdrpca: {kind}: {' '.join(message.split())}", file=sys.stderr)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="scfdrpca", description="From single-cell counts to components and clusters, with no guesses."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="run offline on scanpy's bundled PBMC sample")
    demo.add_argument("--alpha", type=float, default=0.2, help="the FDR to hold (default: 0.2)")
    demo.add_argument(
        "--plot",
        type=Path,
        default=Path("scfdrpca_demo.png"),
        metavar="FILE",
        help="where to save the summary figure (default: %(default)s)",
    )

    run = commands.add_parser("run", help="add the PCA to an h5ad file or a zarr store", allow_abbrev=False)
    run.add_argument(
        "input", type=Path, metavar="IN", help="h5ad, zarr, loom or 10x: normalised, or counts with --recipe"
    )
    run.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="ends in .h5ad or .zarr; may be IN"
    )
    run.add_argument("--plot", type=Path, metavar="FILE", help="save the summary figure (png, pdf, svg)")
    run.add_argument("--json", action="store_true", help="print the result as one JSON object")
    run.add_argument("--backed", action="store_true", help="leave the matrix on disk; OUT keeps IN's format")
    run.add_argument("--raw", action="store_true", help="start from raw; OUT then holds raw's genes")
    _add_recipe_options(run)
    _add_cluster_options(run)
    _add_tool_options(run)

    for each in (demo, run):
        each.add_argument("--traceback", action="store_true", help="show where an error arose")
    for each in (parser, demo, run):
        each.add_argument("--version", action="version", version=f"scfdrpca {__version__}")
    return parser


def _add_recipe_options(run: ArgumentParser) -> None:
    recipe = run.add_argument_group(
        "starting from counts, with scfdrpca.pp.recipe_fdr", argument_default=SUPPRESS
    )
    recipe.add_argument(
        "--recipe",
        dest="modality",
        choices=get_args(Modality),
        help="normalise and choose genes first; sets --scale noise",
    )
    recipe.add_argument("--n-top-genes", type=int, help="take this many genes (default: the data decide)")
    recipe.add_argument("--depth", type=float, help="the common depth (default: the data decide)")
    recipe.add_argument("--target-sum", type=float, help="the total that each cell is scaled to")


def _add_cluster_options(run: ArgumentParser) -> None:
    group = run.add_argument_group("going on to clusters, with scfdrpca.tl.clusters")
    group.add_argument("--clusters", action="store_true", help="write the clusters to a column of obs")
    group.add_argument(
        "--cluster-key", default="fdr_clusters", metavar="NAME", help="that column (default: %(default)s)"
    )
    group.add_argument("--cluster-table", type=Path, metavar="FILE", help="save their table (csv, tsv)")
    group.add_argument("--cluster-plot", type=Path, metavar="FILE", help="save the tree of their splits")
    group.add_argument("--marker-plot", type=Path, metavar="FILE", help="save the dot plot of their markers")


def _add_tool_options(run: ArgumentParser) -> None:
    """A flag that is left out is not passed on, so the tool's defaults hold."""
    tool = run.add_argument_group("options of scfdrpca.tl.fdr_pca", argument_default=SUPPRESS)
    tool.add_argument("--alpha", type=float, help="the share that may be noise (default: 0.2)")
    tool.add_argument("--scale", choices=["noise"], help="divide each gene by its noise")
    tool.add_argument("--batch-key", metavar="COLUMN", help="the column of obs with the samples or donors")
    tool.add_argument(
        "--covariates", nargs="+", action="extend", metavar="COLUMN", help="columns of obs to regress out"
    )
    tool.add_argument(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="covariates whose numbers are labels",
    )
    tool.add_argument("--side", choices=get_args(Side), help="whose FDR to hold (default: auto)")
    tool.add_argument("--noise", choices=get_args(Noise), help="the noise model (default: unequal)")
    tool.add_argument("--rank", type=int, help="the signal's rank, if known")
    tool.add_argument("--max-rank", type=int, help="a bound on the estimated rank")
    tool.add_argument("--gap-factor", type=float, help="multiplies the gap threshold (default: 1)")
    tool.add_argument("--min-comps", type=int, help="keep at least this many components (default: 0)")
    tool.add_argument("--layer", help="use this layer in place of X")
    tool.add_argument("--obsm", help="use this entry of obsm in place of X")
    masks = tool.add_mutually_exclusive_group()
    masks.add_argument(
        "--mask-var",
        default=SUPPRESS,
        help="a boolean column of var with the genes to use (default: highly_variable), or with --recipe "
        "those that may be chosen",
    )
    masks.add_argument(
        "--no-mask-var",
        dest="mask_var",
        action="store_const",
        const=None,
        default=SUPPRESS,
        help="use all genes",
    )
    tool.add_argument("--zero-center", action=BooleanOptionalAction, help="centre the genes (default: yes)")
    tool.add_argument(
        "--check-values", action=BooleanOptionalAction, help="refuse ill-prepared input (default: yes)"
    )
    tool.add_argument("--dtype", help="the type of the scores (default: float32)")
    tool.add_argument("--key-added", help="store the result under this key")
    tool.add_argument("--svd-solver", choices=get_args(Solver), help="the solver (default: auto)")
    tool.add_argument("--rng", type=int, help="seeds all that is random (default: 0)")
