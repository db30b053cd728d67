"""The seams of the engine: a prepared matrix, and the products with it."""

import pandas as pd

from scfdrpca._linalg.products import Gram, Loaded
from scfdrpca._linalg.solvers import exact, products_for
from scfdrpca._matrix import Design, Matrix


def prepared(x, labels=None):
    """``labels`` are regressed out."""
    has_labels = labels is not None and len(set(labels)) > 1
    return Matrix.of(
        x, covariates=Design.of(pd.DataFrame({"label": labels.astype(str)})) if has_labels else None
    )


def gram_of(x):
    products = Gram(prepared(x))
    return products.values * products.unit**2


def loaded(x, labels=None):
    return Loaded(prepared(x, labels))


def decomposed(x, labels=None):
    return exact(products_for(prepared(x, labels), "covariance_eigh")).with_loadings(60)
