"""What is known of a tested pair."""

from dataclasses import dataclass

from ..._types import Array
from .partition import Group

DISTINCT, GRADIENT, NOISE, TOO_FEW = "distinct", "gradient", "noise", "too few cells"
#: For a pair that is not distinct, where no fresh fit is possible, as without a matrix.
NO_GAP = "no gap"
#: For a pair with no gap, of which each side has markers of its own.
MARKERS = "markers"
#: Stored results number them in this order.
VERDICTS = (DISTINCT, GRADIENT, NOISE, TOO_FEW, NO_GAP, MARKERS)
#: A split mostly follows the batches if they explain this share of it.
_MOSTLY = 0.5
#: What is kept of a pair: bins along its axis, and genes for each side.
N_BINS, N_GENES = 40, 20


@dataclass(frozen=True, eq=False)
class Pair:
    first: Group
    second: Group
    n_first: int
    n_second: int
    verdict: str
    merged: bool
    p: float
    q: float
    #: That of the side with the weaker markers, or NaN without genes.
    marker_strength: float
    #: What the split holds of the variance between all clusters.
    variance_share: float
    #: The shares of the cut that real components and that batches explain, or NaN if not measured.
    gradient_share: float
    batch_share: float
    #: Places among the sampled genes of those that best mark each side.
    genes_first: Array
    genes_second: Array
    #: The edges of bins along the axis, and the cells in them: of the first, the second, and other clusters.
    bins: Array
    counts: Array

    @property
    def follows_batch(self) -> bool:
        return self.batch_share >= _MOSTLY
