import numpy as np

from scfdrpca._model.clusters.partition import Partition

# Clusters 0 and 1 are each linked more closely to 2 than to each other.
EDGES = np.array([[10, 1, 2], [1, 10, 3], [2, 3, 10.0]])
PARTITION = Partition(np.zeros((6, 1)), np.split(np.arange(6), [3, 5]), EDGES)


def neighbours(homes):
    found = PARTITION.neighbours([(0,), (1,), (2,)], np.array(homes))
    return [pair.first + pair.second for pair in found]


def test_a_pair_with_a_closer_group_between_is_left_out():
    assert neighbours([0, 0, 0]) == [(1, 2), (0, 2)]


def test_a_group_of_another_home_is_in_no_pairs_way():
    assert neighbours([0, 0, 1]) == [(0, 1)]


def test_a_graph_in_pieces_is_joined_by_the_nearest_means():
    partition = Partition.of(np.arange(3), np.array([[0.0], [10], [3]]), np.eye(3))
    assert (partition.edges > 0).tolist() == [[True, False, True], [False, True, True], [True, True, True]]
