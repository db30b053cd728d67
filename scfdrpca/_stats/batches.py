"""How far each gene tells batches apart, beyond their mixes of cell types. docs/batches.md has the steps."""

from dataclasses import dataclass

import numpy as np

from .._types import Array

#: A gene's variance between batches counts as this many times as much noise.
_PENALTY = 3
#: The same where a batch has no count of the gene at all, as when it was mapped to another reference.
_ABSENCE_PENALTY = 100
#: An axis that lies only on genes of little weight must not explain those genes' shifts away.
_RIDGE = 0.05
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class BatchEffects:
    #: What each gene is divided by.
    divisors: Array
    #: For each batch, the squared length of the shift that no axis explains, in units of the noise.
    offsets: Array


def batch_effects(means: Array, sizes: Array, is_absent: Array, axes: Array) -> BatchEffects:
    """``means`` are batches by genes, in units of each gene's noise. ``axes`` are orthonormal columns."""
    shares = sizes / sizes.sum()
    shifts = means - shares @ means
    # By chance, a batch's mean has the variance of one cell over its size.
    chance = np.maximum(1 / sizes - 1 / sizes.sum(), 0)[:, None]

    def excess_variance(residuals: Array, is_counted: Array | bool) -> Array:
        return np.maximum(shares @ ((residuals**2 - chance) * is_counted), 0)

    variances = 1 + _ABSENCE_PENALTY * excess_variance(shifts, is_absent)
    for _ in range(_ROUNDS):
        weighted = axes / variances[:, None]
        products = axes.T @ weighted + _RIDGE * np.eye(axes.shape[1])
        residuals = shifts - np.linalg.solve(products, (shifts @ weighted).T).T @ axes.T
        variances = 1 + _PENALTY * excess_variance(residuals, True)
        variances += _ABSENCE_PENALTY * excess_variance(residuals, is_absent)
    return BatchEffects(np.sqrt(variances), (residuals**2 - chance).sum(axis=1))
