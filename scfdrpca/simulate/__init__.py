"""Data with a known signal: the paper's ensembles, and real data with a planted truth."""

from ._counts import redraw_counts
from ._ensembles import ENSEMBLES, REGIMES, noise, signal_strengths
from ._monte_carlo import MonteCarlo, monte_carlo, sample
from ._planted import shuffle_genes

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
