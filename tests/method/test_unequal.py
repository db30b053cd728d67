import numpy as np
import pytest

from scfdrpca._linalg.spectrum import Spectrum
from scfdrpca._method.unequal_noise import ComponentNoise, MarginSums, least_overlaps

SPECTRUM = Spectrum.complete(np.array([9, 5, 4, 1, 0.9, 0.8]), (6, 6))
SIDES = ("genes", "cells")


def overlaps(*, factor_bound=1.0, entry_noise=0.0, local_noise=0.0, chance=0.0):
    """Of three components, of which only the second is measured. No noise feeds back."""
    sums = MarginSums(*np.zeros((8, 1)))._replace(noise=np.array([entry_noise]))
    by_side = (dict.fromkeys(SIDES, each) for each in (sums, np.array([local_noise]), np.array([chance])))
    bounds = dict.fromkeys(SIDES, np.full(3, factor_bound))
    return least_overlaps(SPECTRUM, 3, bounds, ComponentNoise(np.array([1]), *by_side), 1.0)[0]["genes"]


# σ² = 25 is (θ² + 4)² / θ² at θ² = 16, where the overlap is (θ⁴ - 16) / (θ² (θ² + 4)) = 0.75.
LOCAL = {"local_noise": 4 / 0.98}
# A signal of 25 under even noise of 18.75 has the energy 37.5, and so the overlap 2 / 3.
ENTRIES = {"entry_noise": 18.75}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (LOCAL, 0.75),
        (LOCAL | ENTRIES, 2 / 3),
        (LOCAL | ENTRIES | {"factor_bound": 0.4}, 0.4),
        (LOCAL | {"chance": 0.2}, 0.8),
        (LOCAL | {"chance": 0.2, "factor_bound": 0.78}, 0.78),
    ],
)
def test_the_least_of_three_counts(given, expected):
    np.testing.assert_allclose(overlaps(**given), [0, expected, 0])
