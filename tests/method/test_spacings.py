import numpy as np
import pytest
from scipy import integrate, stats

from scfdrpca._clusters import gaps

NONE = np.empty(0)


def test_each_cell_lies_on_the_discriminant_of_the_others():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(4, 4))
    sides = [rng.normal(size=(12, 4)) @ mixing, rng.normal(1, size=(7, 4)) @ mixing]
    axis = gaps.place_cells(*sides, np.empty((0, 4)))
    ridge = sum(len(each) * each.var(axis=0).sum() for each in sides) / 19
    for side, positions in enumerate((axis.first, axis.second)):
        for i, cell in enumerate(sides[side]):
            a, b = (np.delete(each, i, 0) if j == side else each for j, each in enumerate(sides))
            scatter = (len(a) - 1) * np.cov(a.T) + (len(b) - 1) * np.cov(b.T) + ridge * np.eye(4)
            step = b.mean(axis=0) - a.mean(axis=0)
            direction = np.linalg.solve(scatter, step)
            assert positions[i] == pytest.approx((cell - a.mean(axis=0)) @ direction / (step @ direction))


def test_only_other_cells_near_the_axis_are_placed():
    cloud = np.random.default_rng(0).normal(size=(200, 2))
    cloud -= cloud.mean(axis=0)
    axis = gaps.place_cells(cloud, cloud + np.array([10, 0]), np.array([[4.0, 0], [5, 8]]))
    np.testing.assert_allclose(axis.others, [0.4])


def test_the_p_value_is_the_binomial_tail_at_the_thinner_end():
    # Both spreads are 0.01 / 0.6745, so each end holds all of its cells. The widest window holds two.
    first, second = np.tile([-0.01, 0.01], 400), np.tile([0.99, 1.01], 30)
    end = 2 * 0.01 / stats.norm.ppf(0.75)
    expected = 4 * stats.binom.cdf(2, 62, 0.6 / (0.6 + end))
    actual = gaps.gap_p_value(gaps.Axis(first, second, np.array([0.4, 0.6])))
    assert np.log(actual) == pytest.approx(np.log(expected))


def test_a_flat_density_is_rejected_no_more_often_than_the_level():
    samples = np.random.default_rng(0).uniform(-0.5, 1.5, (400, 300))
    p = np.array([gaps.gap_p_value(gaps.Axis(t[t < 0.5], t[t >= 0.5], NONE)) for t in samples])
    assert (p <= 0.05).mean() <= 0.05


def test_the_tail_gain_is_that_of_a_density_that_falls_with_the_square():
    def density(t):
        return 7 / (1 + 3 * t) ** 2

    expected = integrate.quad(density, 0.2, 0.7)[0] / 0.5 / density(1)
    assert gaps.tail_gain(density(np.array([0, 1])), 0.2, 0.7) == pytest.approx(expected)
    assert gaps.tail_gain(density(np.array([1, 0])), 0.3, 0.8) == pytest.approx(expected)


def test_the_batch_share_is_an_adjusted_r_squared():
    first, second = np.array([30, 5, 0, 10]), np.array([4, 20, 0, 11])
    side = np.repeat([0.0, 1], [45, 35])
    batch = np.concatenate([np.repeat(np.arange(4), each) for each in (first, second)])
    left = sum(side[batch == each].var() * (batch == each).sum() for each in (0, 1, 3))
    assert gaps.batch_share(first, second) == pytest.approx(1 - left / 77 / side.var(ddof=1))
    assert gaps.batch_share(np.array([9]), np.array([5])) == pytest.approx(0)
