"""Whether repeated cells stand in the way of signal.

The copies of a cell share its noise, which then adds up to a component of its own. Enough of those rise
above the weak components, and a selection cannot reach past them.
"""

from collections.abc import Callable

import numpy as np

from .._matrix.prepared import Prepared
from .._stats.selection import Outliers, count_within, false_share
from .._types import Array

#: Cells with fewer raised genes than this are equal by chance, as shallow cells on a spatial panel are.
_CHANCE_GENES = 8
#: A gene is raised if it lies so many standard deviations above its mean.
_RAISED = 0.5
#: Below this overlap on the cells' side, a component is mostly noise.
_NOISE_OVERLAP = 0.5
#: A component lies on copies if counting each cell once leaves it under this share of what others keep.
_LEFT_SHARE = 0.75
#: Noise is in the way if it takes this share of the places up to the rank, and at least so many.
_BLOCKED_SHARE, _MIN_BLOCKED = 0.15, 2
_BEHIND_RANK = 2
#: It is also if without it, one of these alphas would keep so many times the components.
_ALPHAS, _GAIN = (0.05, 0.2), 1.5


def doubt_copies(matrix: Prepared, outliers: Outliers, scores: Callable[[int], Array]) -> dict[str, str]:
    """``scores`` gives those of so many top components. That takes a pass, so it is called last."""
    copies, rank = matrix.row_copies, outliers.rank
    if not copies.n_repeated:
        return {}
    # Were nothing in the way, the components up to the rank would all be signal. Copies can also drown the
    # signal that would have counted towards the rank, so a few outliers behind it are examined too.
    examined = max(rank, min(rank + _BEHIND_RANK, outliers.count))
    noisy = np.flatnonzero(outliers.overlaps["cells"][:examined] < _NOISE_OVERLAP)
    if not _are_in_the_way(noisy, outliers):
        return {}
    if not _has_true_copies(matrix, sizes := copies.sizes[copies.group_of]):
        return {}
    squares = scores(noisy[-1] + 1) ** 2
    noisy = noisy[noisy < squares.shape[1]]
    left = ((1 / sizes) @ squares / squares.sum(axis=0))[noisy]
    if not _are_in_the_way(on_copies := noisy[left < _LEFT_SHARE * np.mean(1 / sizes)], outliers):
        return {}
    return {
        "repeated_cells": f"{copies.n_repeated} of {matrix.n_rows} cells are exact duplicates of others, and "
        f"their repeated noise makes {len(on_copies)} of the top {examined} components. That hides the "
        "weaker signal, so too few components may be kept. Sampling with replacement, as to balance cell "
        "types, does this. Drop the copies and run again; scfdrpca.tl.project can place them afterwards."
    }


def _are_in_the_way(components: Array, outliers: Outliers) -> bool:
    if len(components) >= max(_BLOCKED_SHARE * outliers.rank, _MIN_BLOCKED):
        return True
    overlaps = outliers.overlaps["genes"]
    now, without = false_share(overlaps), false_share(np.delete(overlaps, components))
    counts = ((count_within(now, alpha), count_within(without, alpha)) for alpha in _ALPHAS)
    return any(more >= max(_GAIN * count, count + _MIN_BLOCKED) for count, more in counts)


def _has_true_copies(matrix: Prepared, sizes: Array) -> bool:
    """Whether the sample holds repeated cells with too many genes to be equal by chance."""
    survey = matrix.survey
    sample = survey.sample.astype(float)
    repeated = sample[sizes[survey.sampled_rows] > 1]
    is_raised = repeated > sample.mean(axis=0) + _RAISED * sample.std(axis=0)
    return bool((is_raised.mean(axis=1) * len(survey.columns) >= _CHANCE_GENES).any())
