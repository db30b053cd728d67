"""What the values themselves tell about how a matrix was prepared."""

import numpy as np

from .._matrix.survey import Survey
from .._stats import lattice
from .._types import Array

# Each limit lies between what well and ill prepared real data give (docs/calibration.md).
#: Counts of 1 are a third or more of the values that are not 0. After normalising, they hardly ever tie.
_TIED_SHARE = 0.15
#: Without a logarithm, an eighth or more of unequal counts stand as 2 to 1, and with one hardly any.
_DOUBLED_SHARE = 0.05
#: Regressed counts give 0.88 or more, and other regressed data or residuals 0.25 at most.
_WHOLE_STEP_SHARE = 0.6
#: Unequal depth passes the first in deep data, and the second in shallow data. Cell types alone give half.
_DEPTH_INFLATION, _DEPTH_VARIATION = 4, 0.25
#: No logarithm of a count reaches the first, nor lies the second times above the typical one.
_HIGHEST_LOG, _HIGHEST_LOG_RATIO = 30, 50

_NORMALISE = "sc.pp.normalize_total and sc.pp.log1p"
_DOUBTS = {
    "raw_counts": "The matrix looks like raw counts (non-negative integers), so the top components will "
    f"follow sequencing depth and a few large genes. Normalise and log-transform it first, for example with "
    f"{_NORMALISE}.",
    "scaled_counts": "The matrix looks like raw counts that were only scaled or regressed: each gene's "
    "values lie in even steps. The components will follow sequencing depth and single large counts. Start "
    f"again from the counts, and normalise and log-transform them first, for example with {_NORMALISE}.",
    "not_normalised": "The matrix looks log-transformed but never normalised: equal counts have equal values "
    "in all cells, and the genes rise and fall together. The top component will be sequencing depth. Start "
    "again from the counts, with sc.pp.normalize_total before sc.pp.log1p.",
    "not_logged": "The matrix looks normalised but never log-transformed, so a few large genes or counts "
    "will make the top components. Apply sc.pp.log1p after normalising, and before any scaling.",
}


def doubt_values(survey: Survey) -> dict[str, str]:
    name = "raw_counts" if survey.looks_like_counts else _missed_step(survey.sample)
    return {} if name is None else {name: _DOUBTS[name]}


def _missed_step(sample: Array) -> str | None:
    lowest, highest = sample.min(axis=0), sample.max(axis=0)
    if not len(varying := np.flatnonzero(highest > lowest)):
        return None

    def from_0_to_1(genes: Array) -> Array:
        """So that no power of a value overflows."""
        return (sample.take(genes, 1) - lowest[genes]) / (highest - lowest)[genes]

    n_lowest = (sample == lowest).sum(axis=0, dtype=np.int32)[varying]
    if not lattice.has_zeros(n_lowest):
        is_stepped = lattice.share_in_whole_steps(from_0_to_1(varying)) > _WHOLE_STEP_SHARE
        return "scaled_counts" if is_stepped else None
    heights = from_0_to_1(varying[lattice.half_seen(n_lowest, len(sample))])
    if lattice.share_at_first_level(heights) > _TIED_SHARE:
        if lattice.share_evenly_spaced(heights) > 0.5:
            return "scaled_counts"
        # Values of only two levels, such as peaks that are open or not, have no step to miss.
        is_binary, x = np.isin(heights, (0, 1)).all(), from_0_to_1(varying)
        is_uneven = (
            lattice.depth_variation(x) > _DEPTH_VARIATION or lattice.depth_inflation(x) > _DEPTH_INFLATION
        )
        return "not_normalised" if is_uneven and not is_binary else None
    if lattice.share_in_whole_ratios(heights) > _DOUBLED_SHARE:
        return "not_logged"
    # Estimated counts and TPM have no steps to go by.
    if lowest.min() == 0 and highest.max() > _HIGHEST_LOG:
        return "not_logged" if highest.max() > _HIGHEST_LOG_RATIO * np.median(sample[sample > 0]) else None
    return None
