import numpy as np
import pytest
from scipy.spatial.distance import cosine

from scfdrpca._clusters.partition import Partition
from scfdrpca._clusters.runs import Runs
from scfdrpca._clusters.sketch import Sketch

# Clusters 0 and 1 are each linked more closely to 2 than to each other.
EDGES = np.array([[10, 1, 2], [1, 10, 3], [2, 3, 10.0]])
PARTITION = Partition(np.zeros((6, 1)), np.split(np.arange(6), [3, 5]), EDGES, np.eye(3), np.zeros((3, 1)))


def neighbours(homes):
    found = PARTITION.neighbours([(0,), (1,), (2,)], np.array(homes))
    return [pair.first + pair.second for pair in found]


def test_a_pair_with_a_closer_group_between_is_left_out():
    assert neighbours([0, 0, 0]) == [(1, 2), (0, 2)]


def test_a_group_of_another_home_is_in_no_pairs_way():
    assert neighbours([0, 0, 1]) == [(0, 1)]


def partition_of(codes, scores, together=None):
    cells = np.arange(len(codes))
    return Partition.of(codes, Sketch(scores, cells, cells), together)


def test_a_graph_in_pieces_is_joined_by_the_nearest_means():
    codes = np.arange(3).repeat(30)
    scores = np.random.default_rng(0).normal(size=(90, 1)) + np.array([[100], [1000], [300]])[codes]
    edges = partition_of(codes, scores).edges
    assert (edges > 0).tolist() == [[True, False, True], [False, True, True], [True, True, True]]


def test_recurrence_is_one_less_the_cosine_of_the_sides_mean_memberships():
    codes = np.repeat([0, 1, 2], [6, 2, 4])
    runs = np.random.default_rng(0).integers(3, size=(5, 12))
    members = np.hstack([np.eye(3)[run] for run in runs])
    expected = cosine(members[:8].mean(axis=0), members[8:].mean(axis=0))
    partition = partition_of(codes, codes[:, None] + 1.0, Runs(runs).together(codes))
    assert partition.recurrence((0, 1), (2,)) == pytest.approx(expected)


def test_a_splits_share_is_what_merging_takes_from_the_variance_between_clusters():
    codes = np.repeat(np.arange(4), [40, 25, 30, 5])
    scores = np.random.default_rng(0).normal(size=(100, 3)) + codes[:, None]

    def between(labels):
        return sum(
            (labels == each).mean() * ((scores[labels == each].mean(0) - scores.mean(0)) ** 2).sum()
            for each in set(labels)
        )

    lost = between(np.minimum(codes, 2)) - between(np.minimum(codes, 1))
    share = partition_of(codes, scores).variance_share((2, 3), (1,))
    assert share == pytest.approx(lost / between(codes))
