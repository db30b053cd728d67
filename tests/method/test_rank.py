import numpy as np
import pytest

from scfdrpca._linalg.spectrum import RankRule, Spectrum
from scfdrpca._method.selection import count_within


def spectrum(wide_gaps):
    """100 values with gaps of 1, and so a threshold of 6, apart from the given gaps."""
    gaps = np.ones(99)
    gaps[np.array(list(wide_gaps), int) - 1] = list(wide_gaps.values())
    return Spectrum.complete(np.cumsum([1, *gaps[::-1]])[::-1], (200, 100))


@pytest.mark.parametrize(
    ("wide_gaps", "rule", "expected"),
    [
        ({}, RankRule(), 0),
        ({3: 5.9}, RankRule(), 0),
        ({3: 50, 7: 6.1}, RankRule(), 7),
        ({3: 50, 7: 6.1}, RankRule(gap_factor=2), 3),
        ({3: 50, 7: 6.1}, RankRule(max_rank=6), 3),
        ({50: 9, 51: 9}, RankRule(), 50),
        ({3: 50}, RankRule(rank=12), 12),
    ],
)
def test_rank_is_the_last_wide_gap(wide_gaps, rule, expected):
    assert rule.count_outliers(spectrum(wide_gaps)) == expected


def test_selection_is_the_last_k_within_alpha_not_the_first():
    assert count_within(np.array([0.3, 0.2, 0.1, 0.4]), 0.1) == 3
    assert count_within(np.array([0.3, 0.2]), 0.1) == 0
