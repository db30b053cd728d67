"""The factor model: signal that genes share, and the noise that each is left with."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The signal in centred cells ``x`` is predicted as ``(x @ weights) @ loadings.T``."""

    weights: Array
    loadings: Array
    #: Per factor, the sum of its squared scores.
    energies: Array
    gene_leverage: Array
    noise_variances: Array

    @property
    def rank(self) -> int:
        return len(self.energies)

    def overlaps(self, sigma: Array, loadings: Array) -> dict[str, Array]:
        """The share of each principal component that lies in the factors' subspace, on each side.

        The factors hold noise too, so this is an upper bound. It catches what the formulas for a lone
        outlier miss: a group of noisy genes whose values form a second bulk above the first.
        """
        genes = ((np.linalg.qr(self.loadings)[0].T @ loadings) ** 2).sum(axis=0)
        cells = sigma**2 * ((loadings.T @ self.weights) ** 2 @ (1 / self.energies))
        return {"genes": genes, "cells": cells}
