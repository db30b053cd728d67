"""A fitted model, and what follows from it."""

from dataclasses import dataclass, replace

import numpy as np

from .._matrix.design import Term
from .._matrix.projection import project
from .._matrix.survey import Survey
from .._stats.selection import Selection, select
from .._types import Array
from .options import Options


@dataclass(frozen=True, eq=False)
class Covariates:
    terms: tuple[Term, ...]
    #: The design's columns by the fitted genes.
    effects: Array

    @classmethod
    def of(cls, survey: Survey) -> "Covariates | None":
        _, effects = survey.baseline
        return None if survey.design is None or effects is None else cls(survey.design.terms, effects)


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
    #: What each fitted gene is divided by, with ``scale="noise"`` or batches.
    scale: Array | None = None
    covariates: Covariates | None = None
    #: The others were repeated or nearly empty. Formats 1 to 3 did not store it.
    n_fitted_cells: int | None = None
    #: What the fit noticed about its input. These are not stored.
    notices: tuple[str, ...] = ()
    #: Nor is each fitted batch's squared shift beyond the axes, in units of the noise.
    batch_offsets: Array | None = None

    @property
    def components(self) -> Array:
        """The selected loadings, for genes that are centred but not scaled."""
        return self.directions(self.selection.n_comps)

    @property
    def divisors(self) -> Array:
        return np.ones(len(self.loadings)) if self.scale is None else self.scale

    @property
    def effects(self) -> Array | None:
        return None if self.covariates is None else self.covariates.effects

    def directions(self, count: int) -> Array:
        return self.loadings[:, :count] / self.divisors[:, None]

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
        return float(
            (self.loadings[genes, : self.selection.n_comps] ** 2).sum() / max(self.selection.n_comps, 1)
        )

    def of_genes(self, genes: Array) -> "Model":
        """The model for data that hold only these genes. The others count as being at their mean."""
        covariates = self.covariates and replace(self.covariates, effects=self.covariates.effects[:, genes])
        scale = None if self.scale is None else self.scale[genes]
        mean = self.require_mean()[genes]
        return replace(self, loadings=self.loadings[genes], mean=mean, scale=scale, covariates=covariates)

    def reselected(self, options: Options) -> "Model | None":
        """The model at another alpha, side or ``min_comps``, if it holds enough loadings for that."""
        options = options.for_shape(self.selection.estimate.spectrum.shape)
        selection = select(self.selection.estimate, options.alpha, options.side, options.min_comps)
        if selection.n_comps > self.loadings.shape[1]:
            return None
        return replace(self, options=options, selection=selection)

    def scores(self, survey: Survey, dtype: np.dtype, count: int | None = None) -> Array:
        """Of a matrix of the fitted genes, on the selected components or on the top ``count``."""
        self.require_range(dtype)
        directions, mean = self.components if count is None else self.directions(count), self.require_mean()
        variances = self.variance[: directions.shape[1]]
        return project(
            survey.source, survey.columns, mean, directions, dtype, survey.design, self.effects, variances
        )

    def require_range(self, dtype: np.dtype) -> None:
        spectrum, limits = self.selection.estimate.spectrum, np.finfo(dtype)
        typical = spectrum.values[0] / np.sqrt(spectrum.shape[0])
        if spectrum.values[0] > float(limits.max) or typical < float(limits.tiny):
            raise ValueError(
                f"Scores of size {typical:.1e} do not fit dtype={dtype.name!r}. Pass dtype='float64', or "
                "change the matrix's units."
            )
