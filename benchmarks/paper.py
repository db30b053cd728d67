"""Redraw every figure of the paper, and check its claims. Takes about 8 minutes on two cores."""

import argparse
import os
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import scfdrpca
from scfdrpca import pl, simulate

from . import data
from .report import print_machine, print_table
from .runs import in_parallel

ALPHAS = (0.05, 0.1, 0.2)
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
#: The paper does not give the signal of its introductory figures. This one is well above the limit of 1.
STRONGEST, WEAKEST = 6.0, 2.0


def _signal(rank: int) -> np.ndarray:
    return np.linspace(STRONGEST, WEAKEST, rank)


def _panels(n_rows: int, n_columns: int, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.2 * n_columns, 3.1 * n_rows + 0.3), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, **options)


def _mean_curve(ax: Axes, curves: np.ndarray, **style: object) -> None:
    ax.plot(np.arange(1, curves.shape[1] + 1), curves.mean(axis=0), **style)


def fd_against_fdr(n: int, repetitions: int) -> Figure:
    figure, (left, right) = _panels(1, 2)
    for rank, colour in ((20, BLUE), (40, ORANGE)):
        fdr = simulate.monte_carlo("Wigner", _signal(rank), n, repetitions=repetitions, max_comps=60).true_fdr
        _mean_curve(left, fdr * np.arange(1, 61), color=colour, label=f"rank {rank}")
        _mean_curve(right, fdr, color=colour, label=f"rank {rank}")
    for ax, level, name in ((left, 4, "false discovery, FD"), (right, 0.2, "false discovery rate, FDR")):
        ax.axhline(level, color=RED, linewidth=1, label=f"level {level}")
        ax.set(xlabel="components kept, k", ylabel=name, title=f"n = {n}")
        ax.legend()
    return figure


def wrong_rank(sizes: Sequence[int], repetitions: int) -> Figure:
    figure, axes = _panels(1, len(sizes), sharey=True)
    for ax, n in zip(axes, sizes, strict=True):
        for rank, colour in ((10, GREEN), (20, BLUE), (40, ORANGE)):
            run = simulate.monte_carlo(
                "Wigner", _signal(20), n, repetitions=repetitions, max_comps=60, rank=rank
            )
            _mean_curve(ax, run.estimated_fdr, color=colour, label=f"estimate with rank {rank}")
        _mean_curve(ax, run.true_fdr, color="black", linestyle="--", label="true FDR (rank 20)")
        ax.set(xlabel="components kept, k", ylabel="FDR", title=f"n = {n}")
    axes[0].legend(loc="lower right", fontsize="small")
    return figure


def scree_and_spacings(sizes: Sequence[int]) -> Figure:
    figure, axes = _panels(2, len(sizes))
    for (top, bottom), n in zip(axes.T, sizes, strict=True):
        result = scfdrpca.select_eigenspace(simulate.sample("Wigner", _signal(20), n), alpha=0.2)
        top.plot(np.arange(1, 61), result.values[:60], "o", color=BLUE, markersize=3)
        top.set(xlabel="component", ylabel="eigenvalue", title=f"n = {n}, rank 20")
        pl.spacings(result, ax=bottom)
    return figure


def simulate_one(ensemble: str, regime: str, n: int, repetitions: int) -> list[simulate.MonteCarlo]:
    seed = np.random.SeedSequence([simulate.ENSEMBLES.index(ensemble), simulate.REGIMES.index(regime), n])
    return [simulate.monte_carlo(ensemble, regime, n, repetitions=repetitions, max_comps=50, rng=seed)]


def ensemble_figure(ensemble: str, runs: dict, sizes: Sequence[int]) -> Figure:
    figure, axes = _panels(len(simulate.REGIMES), len(sizes), sharex=True, sharey=True)
    for ax, (regime, n) in zip(axes.flat, product(simulate.REGIMES, sizes), strict=True):
        run = runs[ensemble, regime, n]
        _mean_curve(ax, run.estimated_fdr, color=BLUE, label="estimated FDR")
        _mean_curve(ax, run.true_fdr, color="black", linestyle="--", label="true FDR")
        ax.set(xlabel="components kept, k", ylabel="FDR", title=f"{ensemble}, {regime}, n = {n}")
        ax.label_outer()
    axes[0, 0].legend()
    return figure


def claims(runs: dict, n: int) -> pd.DataFrame:
    rows = []
    for ensemble, regime in product(simulate.ENSEMBLES, simulate.REGIMES):
        run = runs[ensemble, regime, n]
        error = (run.estimated_fdr - run.true_fdr).mean(axis=0)
        selected = [run.selected_fdr(alpha) for alpha in ALPHAS]
        rows.append([ensemble, regime, f"{np.median(run.rank):g}", *selected, error.min(), error.max()])
    columns = [f"true FDR at {alpha}" for alpha in ALPHAS]
    return pd.DataFrame(
        rows, columns=["ensemble", "regime", "median rank", *columns, "least error", "most error"]
    )


def real_data(result: object) -> Figure:
    figure, axes = _panels(1, 2)
    figure.set_size_inches(10.4, 4.2)
    pl.singular_values(result, ax=axes[0])
    pl.fdr_curve(result, ax=axes[1])
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper_figures"))
    parser.add_argument("--small", action="store_true", help="small matrices and few repetitions")
    arguments = parser.parse_args(argv)
    sizes, wide, repetitions = (
        ((60, 80), (80, 120), 2) if arguments.small else ((100, 500, 1000), (500, 2000), 100)
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_machine()

    def save(name: str, figure: Figure) -> None:
        figure.savefig(arguments.out / f"{name}.png", dpi=50 if arguments.small else 100)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scfdrpca.FDRWarning)
        save("fd_against_fdr", fd_against_fdr(sizes[-1], repetitions))
        save("wrong_rank", wrong_rank(wide, max(repetitions // 10, 1)))
        save("scree_and_spacings", scree_and_spacings(wide))
        save("indian_pines", real_data(scfdrpca.select_eigenspace(data.indian_pines_covariance())))
    if os.environ.get(data.VARIABLE):
        save("pbmc3k", real_data(scfdrpca.tl.fdr_pca(data.pbmc3k_paper(), 0.05, noise="equal", copy=True)))
    else:
        print(f"The PBMC3k figure is left out: set {data.VARIABLE} to the data folder.")

    cases = list(product(simulate.ENSEMBLES, simulate.REGIMES, sizes))
    runs = dict(zip(cases, in_parallel(simulate_one, [(*case, repetitions) for case in cases]), strict=True))
    for ensemble in simulate.ENSEMBLES:
        save(ensemble, ensemble_figure(ensemble, runs, sizes))
    for n in sizes:
        print_table(
            f"n = {n}; the error is the mean estimated curve less the true one", claims(runs, n), digits=3
        )


if __name__ == "__main__":
    main()
