"""Which genes carry the signal of some components."""

import numpy as np
from scipy import stats

from .._types import Array

#: A gene is significant up to this q-value.
MAX_Q = 0.05
#: Significant genes are dropped for their small share only past this many. Panels of 1,000 to 2,000 genes
#: that were cut from the tuning data lost up to 1.8 points of label recovery without this limit.
ENOUGH_GENES = 1000
#: With up to so many genes the next fit is quick with the exact solver, and more recover no more labels.
MOST_GENES = 2500


def joint_q_values(z: Array) -> Array:
    """Benjamini and Hochberg's, for a part in any component. ``z`` is genes by components."""
    if not z.size:
        return np.ones(len(z))
    return stats.false_discovery_control(stats.chi2.sf((z**2).sum(axis=1), df=z.shape[1]))


def informative(shares: Array, q: Array) -> Array:
    """The significant genes whose share is above the mean of all genes, or among the highest."""
    is_significant = q <= MAX_Q
    ranks = stats.rankdata(np.where(is_significant, -shares, np.inf), method="ordinal")
    is_large = (shares > shares.mean()) | (ranks <= ENOUGH_GENES)
    return is_significant & is_large & (ranks <= MOST_GENES)
