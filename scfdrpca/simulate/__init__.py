"""Data with a known signal: the paper's ensembles, and real data with a planted truth."""

from ._paper import ENSEMBLES, REGIMES, MonteCarlo, monte_carlo, noise, sample, signal_strengths
from ._planted import redraw_counts, shuffle_genes

__all__ = [
    "ENSEMBLES",
    "REGIMES",
    "MonteCarlo",
    "monte_carlo",
    "noise",
    "redraw_counts",
    "sample",
    "shuffle_genes",
    "signal_strengths",
]
