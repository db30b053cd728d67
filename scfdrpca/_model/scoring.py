"""Scores that the noise pass takes along, so that a file is read once less."""

from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from .._backend import Block
from .._matrix.arrays.base import lifted
from .._matrix.projection import projector
from .._matrix.survey import Survey
from .._solvers.decomposition import Decomposition
from .._solvers.eigen import with_fixed_signs
from .._stats.selection import count_within, false_share
from .._types import Array
from .model import Model
from .options import Options


class Scorer:
    """It computes the scores of all components that could still be kept, before their number is known."""

    def __init__(self, survey: Survey, options: Options, dtype: np.dtype) -> None:
        self._survey, self._options, self._dtype = survey, options, dtype
        self._directions: Array | None = None
        self._pieces: list[Array] = []

    def map_blocks(
        self, decomposition: Decomposition, bounds: Array, task: Callable[[Block], Any]
    ) -> Generator[Any, None, None]:
        """The task's result for each block. ``bounds`` are the most that the top overlaps can be."""
        survey, options, matrix = self._survey, self._options, decomposition.products.matrix
        count = max(count_within(false_share(bounds), options.alpha), options.min_comps)
        loadings = with_fixed_signs(matrix.expand(decomposition.loadings[:, :count]))
        self._directions = loadings / matrix.divisors[:, None]
        mean, effects = survey.distinct.baseline
        variances = (decomposition.spectrum.values[:count] * matrix.unit) ** 2 / (matrix.n_rows - 1)
        score = projector(
            survey.source,
            survey.columns,
            mean * options.zero_center,
            self._directions,
            self._dtype,
            survey.design,
            effects,
            variances,
        )
        # The noise is measured on the fitted rows with their weights, and all rows are scored as they are.
        measure = lifted(task, matrix.preparation.columns, matrix.source, survey.source)
        with closing(
            survey.source.map(partial(_both, measure, matrix.kept, score), survey.columns, "noise")
        ) as both:
            for found, scores in both:
                self._pieces.append(scores)
                yield from found

    def scores(self, model: Model) -> Array:
        count = model.selection.n_comps
        # There may have been no noise pass, or the solver may since have added or refined loadings.
        if self._directions is None or not np.array_equal(self._directions[:, :count], model.components):
            self._pieces.clear()
            return model.scores(self._survey, self._dtype)
        model.require_range(self._dtype)
        scores = np.empty((self._survey.source.shape[0], count), self._dtype)
        stop = len(scores)
        # Each piece is let go once it is copied, so that the scores are not held twice.
        while self._pieces:
            piece = self._pieces.pop()
            scores[stop - len(piece) : stop] = piece[:, :count]
            stop -= len(piece)
        return scores


def _both(
    task: Callable[[Block], Any], kept: Array, score: Callable[[Block], Array], block: Block
) -> tuple[Any, Array]:
    with np.errstate(over="ignore"):  # The model explains that, once there is one.
        scores = score(block)
    is_whole = len(kept) == block.shape[1]
    return task(block if is_whole else block.take(kept)), scores
