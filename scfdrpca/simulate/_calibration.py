"""The stated FDR against the true one, on planted draws."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._matrix.arrays import as_source
from .._matrix.design import Design
from .._matrix.survey import survey
from .._model.fit import fit
from .._model.options import Options
from .._stats.selection import count_within
from .._types import Array
from ._planted import PlantedDraw


def measure(
    draw: PlantedDraw, options: Options, design: Design | None, levels: list[float]
) -> list[list[float]]:
    """Per level: the realised and the estimated FDR, the number selected and the best number."""
    surveyed = survey(as_source(draw.x), design=design)
    # The true curve passes no level beyond this.
    reach = int(draw.rank / (1 - levels[-1])) + 1
    model = fit(surveyed, replace(options, alpha=levels[-1], min_comps=0), n_loadings=reach)
    scores = model.scores(surveyed, np.dtype(float), model.loadings.shape[1])
    stated, true = (
        model.selection.fdr,
        draw.scaled(model.divisors).true_fdr(model.loadings, scores, options.side),
    )
    counts = [(count_within(stated, level), count_within(true, level)) for level in levels]
    return [[true[k - 1] if k else 0, stated[k - 1] if k else 0, k, best] for k, best in counts]


def tabulate(outcomes: Array, levels: list[float], side: str) -> pd.DataFrame:
    n_draws = len(outcomes)
    realised, estimated, n_comps, best = outcomes.mean(axis=0).T
    error = outcomes[..., 0].std(axis=0) / np.sqrt(max(n_draws - 1, 1))
    return pd.DataFrame(
        {
            "alpha": levels,
            "side": side,
            "realised_fdr": realised,
            "standard_error": error,
            "estimated_fdr": estimated,
            "n_comps": n_comps,
            "best_n_comps": best,
        }
    )
