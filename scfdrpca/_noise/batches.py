"""The weights of genes in a fit within batches."""

import numpy as np

from .._matrix.design import FitDesign
from .._matrix.prepared import Prepared
from .._stats.batches import BatchEffects, batch_effects
from .._stats.factors import Factors
from .._types import Array


def measure_batches(matrix: Prepared, design: FitDesign, deviations: Array, factors: Factors) -> BatchEffects:
    """``deviations`` are the prepared columns' noise, and ``factors`` their signal within the batches."""
    groups = slice(-len(design.group_sizes), None)
    means = matrix.preparation.effects[groups] * matrix.preparation.scale / deviations  # type: ignore[index]
    is_absent = matrix.survey.design_sums[groups][:, matrix.kept] == 0
    axes, _ = np.linalg.qr(factors.loadings / deviations[:, None])
    return batch_effects(means, design.group_sizes, is_absent, axes)
