"""What every solver delivers."""

from abc import ABC, abstractmethod

from .._stats.spectrum import Spectrum
from .._types import Array

#: Loadings are computed at least this many at a time, which is enough for most runs.
FIRST_BATCH = 60


class Decomposition(ABC):
    """The singular values and right singular vectors of a framed matrix."""

    name: str
    spectrum: Spectrum
    #: Limits that the solver met, as messages by name.
    doubts: dict[str, str]

    @abstractmethod
    def loadings(self, count: int) -> Array:
        """The top right singular vectors, as columns."""

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""
