"""What every solver delivers."""

from abc import ABC, abstractmethod
from dataclasses import replace

from .._stats.factors import SPARE_DIRECTIONS, FactorModel, fit_factors
from .._stats.spectrum import Spectrum
from .._types import Array
from .matrix import Matrix

#: Loadings are computed at least this many at a time, which is enough for most runs.
FIRST_BATCH = 60


class Decomposition(ABC):
    """The singular values and right singular vectors of a framed matrix."""

    name: str
    spectrum: Spectrum

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        #: Limits that the solver met, as messages by name.
        self.doubts: dict[str, str] = {}
        self._models: dict[int, FactorModel] = {}

    @abstractmethod
    def loadings(self, count: int) -> Array:
        """The top right singular vectors, as columns."""

    @abstractmethod
    def gram_times(self, vectors: Array) -> Array:
        """``XᵀX @ vectors``."""

    def spectrum_in_units(self) -> Spectrum:
        spectrum, unit = self.spectrum, self.matrix.unit
        return replace(spectrum, values=spectrum.values * unit, median_gap=spectrum.median_gap * unit)

    def factor_model(self, n_outliers: int) -> FactorModel:
        spectrum = self.spectrum
        count = min(n_outliers + SPARE_DIRECTIONS, spectrum.n_computed, len(spectrum.values) - 1)
        if count not in self._models:
            start, n_cells = self.loadings(count), spectrum.degrees_of_freedom[0]
            self._models[count] = fit_factors(self.gram_times, self.matrix.energies, start, n_cells)
        return self._models[count]
