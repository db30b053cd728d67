"""Covariates as a sparse design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns import holds_labels
from .._messages import listed
from .._types import Array
from .sums import hash_keys

#: Among unit vectors, a direction with less energy than this is a repeat, or is lost to rounding.
_DEPENDENT = 1e-10


@dataclass(frozen=True)
class Term:
    """How one covariate becomes columns: one per level, or one of standardised numbers."""

    name: str
    #: Each column's mean, before it is standardised.
    means: list[float]
    levels: list[str] | None = None
    deviation: float = 1.0

    @classmethod
    def of(cls, name: str, values: pd.Series) -> "Term":
        _require_complete(name, values)
        if not holds_labels(name, values):
            numbers = _numbers(name, values)
            return cls(name, [float(numbers.mean())], deviation=float(numbers.std()) or 1.0)
        codes, levels = _factorise(values)
        if 2 * len(levels) > len(values):
            raise ValueError(
                f"The covariate {name!r} has {len(levels)} levels for {len(values)} cells, so removing it "
                f"would leave next to nothing. Pass a coarser one; if it holds numbers, convert it with "
                "pd.to_numeric."
            )
        return cls(name, (np.bincount(codes) / len(codes)).tolist(), levels.tolist())

    def columns(self, values: pd.Series) -> tuple[Any, list[str]]:
        """Also gives the levels that are new. They count as the mean of the known ones."""
        _require_complete(self.name, values)
        if self.levels is None:
            return sparse.csr_array((_numbers(self.name, values)[:, None] - self.means) / self.deviation), []
        codes, levels = _factorise(values)
        places = pd.Index(self.levels).get_indexer(levels)
        rows = sparse.vstack(
            [sparse.eye_array(len(self.levels)), sparse.csr_array([self.means])], format="csr"
        )
        return rows[places[codes]], levels[places < 0].tolist()


def _factorise(values: pd.Series) -> tuple[Array, pd.Index]:
    codes, levels = pd.factorize(values)
    merged, names = pd.factorize(np.array([str(level) for level in levels], object), sort=True)
    return merged[codes], pd.Index(names)


def _require_complete(name: str, values: pd.Series) -> None:
    if n_missing := int(values.isna().sum()):
        raise ValueError(
            f"The covariate {name!r} has missing values, in {n_missing} of {len(values)} cells. Fill them, "
            f"or drop those cells."
        )


def _numbers(name: str, values: pd.Series) -> Array:
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        raise ValueError(f"The covariate {name!r} must hold a finite number for every cell. Mend or drop it.")
    return numbers


@dataclass(frozen=True, eq=False)
class Design:
    terms: tuple[Term, ...]
    #: Cells by the terms' columns, and a last column of ones.
    matrix: Any
    #: What to tell the user about levels that the terms do not know.
    notices: tuple[str, ...]

    @classmethod
    def of(cls, table: pd.DataFrame, terms: Sequence[Term] | None = None) -> "Design":
        """``terms`` are those of an earlier fit, in the order of the table's columns."""
        series = [values for _, values in table.items()]
        parts = []
        notices = []
        if not terms:
            terms = [Term.of(str(values.name), values) for values in series]
        for term, values in zip(terms, series, strict=True):
            columns, unseen = term.columns(values)
            parts.append(columns)
            if unseen:
                notices.append(
                    f"The fit saw no cell with {term.name!r} equal to {listed(unseen)}. Those cells keep "
                    f"their shift: they get the mean of the known levels. For samples, use batch_key."
                )
        matrix = sparse.hstack([*parts, sparse.csr_array(np.ones((len(table), 1)))], format="csr")
        return cls(tuple(terms), sparse.csr_array(matrix), tuple(notices))

    @cached_property
    def to_basis(self) -> Array:
        """``matrix @ to_basis`` is an orthonormal basis of the centred covariates."""
        return basis_factor(self.matrix, np.array([self.matrix.shape[0]]))[:, :-1]

    @property
    def row_hashes(self) -> Array:
        matrix = self.matrix
        entries = matrix.data.view(np.uint64)
        entries = (entries ^ (entries >> np.uint64(32))) * hash_keys(np.arange(matrix.shape[1]))[
            matrix.indices
        ]
        return np.add.reduceat(entries, matrix.indptr[:-1])


def fit_design(covariates: Design | None, rows: Array, groups: Array, roots: Array) -> Any:
    """These rows of the covariates, and a column per group in place of the ones, times their roots."""
    columns = sparse.csr_array((np.ones(len(rows)), groups, np.arange(len(rows) + 1)))
    if covariates is not None:
        columns = sparse.hstack([covariates.matrix[rows][:, :-1], columns])
    return sparse.csr_array(sparse.diags_array(roots) @ columns)


def basis_factor(design: Any, group_sizes: Array) -> Array:
    """What turns a design into an orthonormal basis. Its last columns are groups of these sizes."""
    # The groups are orthogonal already, so thousands of them need no decomposition.
    n_groups = len(group_sizes)
    covariates = design[:, :-n_groups]
    sums = (design[:, -n_groups:].T @ covariates).toarray()
    means = sums / group_sizes[:, None]
    products = (covariates.T @ covariates).toarray()
    within = whitening(products - sums.T @ means, np.maximum(np.diag(products), 1))
    return np.block(
        [[within, np.zeros((len(within), n_groups))], [-means @ within, np.diag(group_sizes**-0.5)]]
    )


def whitening(products: Array, squares: Array | None = None) -> Array:
    """What turns vectors with these inner products into an orthonormal basis of their span.

    ``squares`` are their squared lengths before anything was taken from them, which set what is rounding.
    """
    lengths = np.sqrt(np.diag(products) if squares is None else squares) + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
    is_kept = values > _DEPENDENT
    return vectors[:, is_kept] / np.sqrt(values[is_kept]) / lengths[:, None]
