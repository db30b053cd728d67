"""A fitted model, and what follows from it."""

from dataclasses import dataclass, replace

import numpy as np

from .._matrix.arrays import Source
from .._matrix.projection import project
from .._stats.selection import Selection, select
from .._types import Array
from .options import Options


@dataclass(frozen=True, eq=False)
class Model:
    options: Options
    selection: Selection
    solver: str
    #: Per computed singular value.
    variance: Array
    variance_ratio: Array
    #: The top loadings of the fitted genes: more than were selected, for a later selection.
    loadings: Array
    #: What is subtracted from each fitted gene. Format 1 did not store it.
    mean: Array | None
    #: Whether the matrix had negative values. Format 1 did not store it.
    is_signed: bool | None
    #: What the fit noticed about its input. These are not stored.
    notices: tuple[str, ...] = ()

    @property
    def components(self) -> Array:
        """The selected loadings."""
        return self.loadings[:, : self.selection.n_comps]

    @property
    def total_variance(self) -> float:
        return float(self.variance.sum() / self.variance_ratio.sum())

    def require_mean(self) -> Array:
        if self.mean is None:
            raise ValueError(
                "This older result does not hold the genes' means. Run scfdrpca.tl.fdr_pca again."
            )
        return self.mean

    def loading_share(self, genes: Array) -> float:
        """The share of the kept components' squared loadings that is on these genes."""
        return float((self.components[genes] ** 2).sum() / max(self.selection.n_comps, 1))

    def of_genes(self, genes: Array) -> "Model":
        """The model for data that hold only these genes. The others count as being at their mean."""
        return replace(self, loadings=self.loadings[genes], mean=self.require_mean()[genes])

    def reselected(self, options: Options) -> "Model | None":
        """The model at another alpha, side or ``min_comps``, if it holds enough loadings for that."""
        selection = select(self.selection.estimate, options.alpha, options.side, options.min_comps)
        if selection.n_comps > self.loadings.shape[1]:
            return None
        return replace(self, options=options, selection=selection)

    def scores(self, source: Source, columns: Array, dtype: np.dtype, count: int | None = None) -> Array:
        """On the selected components, or on the top ``count``. ``columns`` are the fitted genes' places."""
        directions = self.components if count is None else self.loadings[:, :count]
        self._require_range(dtype)
        return project(source, columns, self.require_mean(), directions, dtype)

    def _require_range(self, dtype: np.dtype) -> None:
        spectrum, limits = self.selection.estimate.spectrum, np.finfo(dtype)
        typical = spectrum.values[0] / np.sqrt(spectrum.shape[0])
        if spectrum.values[0] > float(limits.max) or typical < float(limits.tiny):
            raise ValueError(
                f"Scores of size {typical:.1e} do not fit dtype={dtype.name!r}. Pass dtype='float64', or "
                "change the matrix's units."
            )
