"""Whether new data were prepared like those of a model."""

import numpy as np

from .._matrix.survey import Survey
from .model import Model

#: A rare cell type lies a few times as far from the centre as the average cell; a missing log, far more.
_MAX_SPREAD_RATIO = 20


def compare_preparation(model: Model, survey: Survey) -> list[str]:
    """Warnings, or an error where projecting is pointless."""
    if survey.looks_like_counts and "raw_counts" not in model.selection.doubts:
        raise ValueError(
            "The query looks like raw counts (non-negative integers), and the reference was normalised. "
            "Prepare the query in the same way, for example with sc.pp.normalize_total and sc.pp.log1p."
        )
    summary, cure = survey.summary, "Prepare the query as the reference was, or the scores mean nothing."
    if model.is_signed is not None and model.is_signed != survey.is_signed:
        signed, other = ("reference", "query") if model.is_signed else ("query", "reference")
        return [f"The {signed} has negative values, as after scaling, and the {other} has none. {cure}"]
    spread = (
        summary.spread / summary.n_rows + (summary.mean - model.require_mean()) ** 2
    ) @ model.divisors**-2.0
    if (
        model.options.zero_center
        and model.covariates is None
        and not 1 / _MAX_SPREAD_RATIO < (ratio := spread / model.total_variance) < _MAX_SPREAD_RATIO
    ):
        return [
            f"The query's cells lie {np.sqrt(ratio):.2g} times as far from the reference's mean as its own, "
            f"as when only one of them is log-transformed. {cure}"
        ]
    return []
