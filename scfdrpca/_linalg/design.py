"""Covariates as a sparse design matrix."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import listed
from .._types import Array
from .summary import hash_keys

#: Among standardised columns, a direction with less than this share of the variance is a repeat.
_COLLINEAR = 1e-10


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
    def whitening(self) -> Array:
        """``matrix @ whitening`` is an orthonormal basis of the centred covariates."""
        products = (self.matrix.T @ self.matrix).toarray()
        means = products[-1, :-1] / products[-1, -1]
        centred = products[:-1, :-1] - np.outer(means, products[-1, :-1])
        whitening = _whitening(centred, np.diag(products)[:-1])
        return np.vstack([whitening, -means @ whitening])

    @property
    def n_directions(self) -> int:
        """How many degrees of freedom the covariates take, beside that of the mean."""
        return self.whitening.shape[1]

    def of_rows(self, rows: Array) -> "Design":
        return replace(self, matrix=self.matrix[rows])

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.row_hashes.astype("<u8").tobytes()).hexdigest()

    @property
    def row_hashes(self) -> Array:
        matrix = self.matrix
        entries = matrix.data.view(np.uint64)
        entries = (entries ^ (entries >> np.uint64(32))) * hash_keys(0, matrix.shape[1])[matrix.indices]
        return np.add.reduceat(entries, matrix.indptr[:-1])


@dataclass(frozen=True, eq=False)
class FitDesign(Design):
    """The covariates and a column for each group of cells, with each row times a factor.

    Removing it also centres each group, with the factors' squares as weights.
    """

    #: Each group's sum of weights. Its columns are the last ones, in place of the column of ones.
    group_sizes: Array

    @classmethod
    def scaling(cls, design: Design | None, groups: Array, factors: Array) -> "FitDesign":
        """``groups`` numbers them from 0, and each number occurs."""
        columns = sparse.csr_array(sparse.eye_array(groups.max() + 1))[groups]
        if design is not None:
            columns = sparse.hstack([design.matrix[:, :-1], columns])
        matrix = sparse.csr_array(sparse.diags_array(factors) @ columns)
        return cls(design.terms if design else (), matrix, (), np.bincount(groups, factors**2))

    @cached_property
    def whitening(self) -> Array:
        """``matrix @ whitening`` is an orthonormal basis of all its columns."""
        # The groups are orthogonal already, so thousands of them need no decomposition.
        sizes = self.group_sizes
        covariates = self.matrix[:, : -len(sizes)]
        sums = (self.matrix[:, -len(sizes) :].T @ covariates).toarray()
        means = sums / sizes[:, None]
        products = (covariates.T @ covariates).toarray()
        within = _whitening(products - sums.T @ means, np.diag(products))
        return np.block(
            [[within, np.zeros((len(within), len(sizes)))], [-means @ within, np.diag(sizes**-0.5)]]
        )

    @property
    def n_directions(self) -> int:
        return self.whitening.shape[1] - 1


def _whitening(products: Array, squares: Array) -> Array:
    """From the products of some columns, a factor that makes them orthonormal and drops the repeats."""
    lengths = np.sqrt(np.maximum(squares, 1))
    values, vectors = np.linalg.eigh(products / lengths / lengths[:, None])
    is_kept = values > _COLLINEAR
    return (vectors / lengths[:, None])[:, is_kept] / np.sqrt(values[is_kept])


# --- Whether a column of numbers is a measurement, or numbers groups of cells ---


# The names that scanpy, Seurat, Signac and CELLxGENE use, in lower case and with "_" for ".".
QUALITY = re.compile(
    r"total_counts|n_counts|n_genes(_by_counts)?|n(count|feature)_\w+|numi|ngene|raw_sum|nnz"
    r"|(pct_counts|percent)_(mt|mito|rb|ribo|hb)|doublet_score|(s|g2m)_score|phase"
    r"|tss_enrichment|nucleosome_signal"
)
BATCH = re.compile(
    r"(batch|sample|donor|patient|library|dataset|plate|lane)(_id)?|orig_ident|assay|suspension_type"
)
#: Whole numbers look like labels if they take this few values, or up to the second number with none rare.
#: Counts per cell take more, and their extremes are rare.
_FEW_VALUES = 20
_MOST_LABELS = 100
_CELLS_PER_LABEL = 5


def is_named(kind: re.Pattern[str], name: object) -> bool:
    return kind.fullmatch(str(name).lower().replace(".", "_")) is not None


def holds_labels(name: object, values: pd.Series) -> bool:
    """Numbers that could be either are refused, since a slope through batches leaves most of their effect."""
    if values.dtype.kind not in "iuf":
        return True
    numbers = values.to_numpy(float, na_value=np.nan)
    numbers = numbers[np.isfinite(numbers)]
    if (is_named(QUALITY, name) and name != "phase") or (numbers != numbers.round()).any():
        return False
    if is_named(BATCH, name):
        return True
    _, sizes = np.unique(numbers, return_counts=True)
    # With two values, a slope is the same as a shift.
    if not 2 < len(sizes) <= _MOST_LABELS:
        return False
    if (sizes.mean() if len(sizes) <= _FEW_VALUES else sizes.min()) < _CELLS_PER_LABEL:
        return False
    raise ValueError(
        f"The column {name!r} holds only {len(sizes)} different whole numbers, which could be labels or "
        "amounts. For labels, convert it with .astype('category'), or name it after --categorical on the "
        "command line; samples and donors go in batch_key. For one slope, standardise it first: "
        "(x - x.mean()) / x.std()."
    )
