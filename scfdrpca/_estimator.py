"""The fit as a scikit-learn transformer."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from ._checks import check_seed, seed_from
from ._matrix import MIN_SIZE, Design, Matrix
from ._matrix.design import Term
from ._matrix.scores import project
from ._messages import warn
from ._method.fit import fit
from ._method.model import Model, Options
from ._resources import running
from ._types import Array, Noise, Scale, Seed, Side, Solver

_INPUT = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


class FDRPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """:func:`scfdrpca.tl.fdr_pca` as a scikit-learn transformer, for a dense or sparse matrix.

    Samples take the place of cells, and features that of genes. It needs 10 samples. With fewer than 10
    features too little is left to measure the noise, so it warns and keeps only ``min_comps``.

    Parameters
    ----------
    alpha, scale, side, noise, rank, max_rank, gap_factor, min_comps, zero_center, svd_solver, rng
        As in :func:`scfdrpca.tl.fdr_pca`.
    random_state
        scikit-learn's name for ``rng``. Unless it is ``None``, it is used in place of ``rng``.

    Attributes
    ----------
    n_components_ : int
        The number of components kept, k.
    components_ : numpy.ndarray
        k by features. ``transform`` gives ``(X - mean_) @ components_.T``.
    mean_ : numpy.ndarray
        Per feature; zeros with ``zero_center=False``.
    scale_ : numpy.ndarray
        What each feature was divided by; ones without ``scale``. ``components_ * scale_`` is orthonormal.
    effects_ : numpy.ndarray or None
        With covariates, their coefficients: a row per level or number, and a last one that centres them.
    explained_variance_, explained_variance_ratio_, singular_values_ : numpy.ndarray
        Per kept component.
    noise_variance_ : float
        The mean variance of the other components.
    fdr_ : numpy.ndarray
        The estimated FDR of the top 1, 2, ... components.
    rank_ : int
        How many components hold a signal that can be seen.
    doubts_ : dict
        The assumptions that seem not to hold, as messages by name.
    n_samples_, n_features_in_, feature_names_in_
        As in scikit-learn's PCA.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> x = sc.datasets.pbmc68k_reduced().raw.X
    >>> pca = scfdrpca.FDRPCA(alpha=0.2).fit(x[:600])
    >>> pca.transform(x[600:]).shape == (100, pca.n_components_)
    True
    """

    def __init__(
        self,
        alpha: float = 0.2,
        *,
        scale: Scale = None,
        side: Side = "auto",
        noise: Noise = "unequal",
        rank: int | None = None,
        max_rank: int | None = None,
        gap_factor: float = 1.0,
        min_comps: int = 0,
        zero_center: bool = True,
        svd_solver: Solver = "auto",
        rng: Seed = 0,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.alpha = alpha
        self.scale = scale
        self.side = side
        self.noise = noise
        self.rank = rank
        self.max_rank = max_rank
        self.gap_factor = gap_factor
        self.min_comps = min_comps
        self.zero_center = zero_center
        self.svd_solver = svd_solver
        self.rng = rng
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Find the components of ``X``, samples by features. ``y`` is ignored.

        ``covariates`` are regressed out: a DataFrame, a Series or an array, with a row per sample.
        """
        options = self._options()
        x = check_array(X, ensure_min_samples=MIN_SIZE, estimator=self, **_INPUT)
        design = _design(covariates, x.shape[0])
        matrix = Matrix.of(x, covariates=design, centre=options.zero_center, axes=("samples", "features"))
        with running("FDRPCA"):
            if x.shape[1] >= MIN_SIZE:
                model, _ = fit(matrix, options)
            else:
                model, _ = fit(matrix, replace(options, rank=0, noise="equal", scale=None), min_size=1)
                warn(f"With fewer than {MIN_SIZE} features no component can be told from noise.")
        selection = model.selection
        warn(*model.notices, *selection.doubts.values(), *selection.excess_notice(), *selection.side_notice())
        if not selection.n_comps:
            warn(f"No component passes at alpha={options.alpha:g}. Raise it, or pass min_comps.")
        # Only now, so that a failed fit leaves an earlier one whole.
        validate_data(self, X, skip_check_array=True)
        self._keep(model, x.shape)
        return self

    def _options(self) -> Options:
        # scikit-learn's ensembles set random_state on each member, whatever its rng.
        seed = self.rng if self.random_state is None else seed_from(0, self.random_state)
        # get_params would give a subclass's own parameters.
        arguments = {field.name: getattr(self, field.name) for field in fields(Options)}
        arguments["rng"] = check_seed(seed)
        return Options(**arguments)

    def _keep(self, model: Model, shape: tuple[int, int]) -> None:
        """As plain arrays, so that a pickle depends on nothing private."""
        k = model.selection.n_comps
        estimate = model.selection.estimate
        self.n_samples_ = shape[0]
        self.n_components_ = k
        self.components_ = model.components.T.copy()
        self.mean_ = model.mean
        self.scale_ = model.divisors
        self.effects_ = model.effects
        self._terms = model.covariates and [vars(term) for term in model.covariates.terms]
        self.explained_variance_ = model.variance[:k]
        self.explained_variance_ratio_ = model.variance_ratio[:k]
        self.singular_values_ = estimate.spectrum.values[:k]
        self.noise_variance_ = max(model.total_variance - model.variance[:k].sum(), 0) / max(
            min(shape) - k, 1
        )
        self.fdr_ = model.selection.fdr
        self.rank_ = estimate.outliers.rank
        self.doubts_ = dict(model.selection.doubts)

    def fit_transform(self, X: Any, y: Any = None, *, covariates: Any = None) -> Array:
        """``fit``, then ``transform``."""
        return self.fit(X, covariates=covariates)._scores(X, covariates)

    def transform(self, X: Any, *, covariates: Any = None) -> Array:
        """The scores, samples by ``n_components_``, in the float type of ``X``.

        After a fit with ``covariates`` it needs those of these samples. An unseen level gets a warning.
        """
        return self._scores(X, covariates)

    def _scores(self, X: Any, covariates: Any) -> Array:
        check_is_fitted(self)
        x = validate_data(self, X, reset=False, **_INPUT)
        if (covariates is None) != (self._terms is None):
            raise ValueError("Pass covariates to both fit and transform, or to neither.")
        design = _design(covariates, x.shape[0], [Term(**each) for each in self._terms or ()])
        warn(*(design.notices if design else ()))
        matrix = Matrix.of(x, covariates=design)
        variance = self.explained_variance_.sum()
        with running("FDRPCA"):
            return project(matrix, self.mean_, self.effects_, self.components_.T, variance, x.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """The dense matrix with the scores ``X``, and nothing from other components or from covariates."""
        check_is_fitted(self)
        scores = check_array(X, dtype=_INPUT["dtype"], ensure_min_features=0)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {scores.shape[1]} columns, but {self.n_components_} components were kept. Pass "
                "scores as transform gives them."
            )
        return (scores @ (self.components_ * self.scale_**2) + self.mean_).astype(scores.dtype, copy=False)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _design(covariates: Any, n_rows: int, terms: list[Term] | None = None) -> Design | None:
    if covariates is None:
        return None
    table = pd.DataFrame(covariates).infer_objects()
    if terms and {term.name for term in terms} <= set(table.columns):
        table = table[[term.name for term in terms]]
    if table.shape != (expected := (n_rows, len(terms) if terms else max(table.shape[1], 1))):
        raise ValueError(
            f"covariates must have a row per sample and shape {expected}, but has {table.shape}."
        )
    return Design.of(table, terms)
