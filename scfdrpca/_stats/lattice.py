"""Counts are whole numbers, and each step of a preparation leaves its mark on their spacing.

Scaling shifts and stretches a gene's levels. Normalising smears them by each cell's depth, and a logarithm
bends them. ``x`` is a sample of cells by genes, and ``heights`` are some of those genes, less their
lowest value.
"""

import numpy as np

from .._types import Array

#: Single precision, through a few steps of preparation.
_ROUNDING = 1e-3
#: Fewer values than this tie by chance.
_MIN_VALUES = 10
#: Genes or pairs of them that are looked at. Each is a test of its own, so a few are enough.
_N_GENES = 60
#: Cells that are given a partner of the same depth.
_N_PAIRS = 150
#: In standard deviations: differences below the first are ties, and those above the second are counts.
_TIE, _STEP = 0.01, 0.25
#: How far from a whole number of steps a difference may lie, since partners are not quite alike.
_SLACK = 0.05
#: The lowest levels of a gene that are compared. In deep data, two of so many are a single count apart.
_N_LEVELS = 30


def has_zeros(n_lowest: Array) -> bool:
    """Whether genes' lowest values recur, as zeros do until something is regressed out."""
    return bool(np.mean(n_lowest >= _MIN_VALUES) > 0.25)


def half_seen(n_lowest: Array, n_cells: int) -> Array:
    """The genes that are nearest to being above their lowest value in half of the cells."""
    usable = np.flatnonzero(np.minimum(n_lowest, n_cells - n_lowest) >= _MIN_VALUES)
    return usable[np.argsort(np.abs(n_lowest[usable] - n_cells / 2), kind="stable")[:_N_GENES]]


def share_at_first_level(heights: Array) -> float:
    """Without normalising, every count of 1 in a gene has the same value."""
    first = np.where(heights > 0, heights, np.inf).min(axis=0)
    return float((heights == first).sum() / max((heights > 0).sum(), 1))


def share_repeated(heights: Array) -> float:
    """In deep data a count of 1 is rare, but without normalising other counts recur just as well."""
    ordered = np.sort(heights, axis=0)
    return float(((ordered[1:] == ordered[:-1]) & (ordered[1:] > 0)).sum() / max((heights > 0).sum(), 1))


def share_evenly_spaced(x: Array) -> float:
    """The share of genes whose levels lie whole numbers of one step apart."""
    is_even = []
    for gene in x.T:
        # The top level may have been clipped.
        if len(gaps := np.diff(np.unique(gene)[:-1][:_N_LEVELS])) > 1:
            steps = gaps / gaps.min()
            is_even.append((np.abs(steps - steps.round()) < np.minimum(_ROUNDING * steps, _SLACK)).all())
    return float(np.mean(is_even)) if is_even else 0.0


def share_whole(values: Array) -> float:
    """The share of the values other than 0 that are whole numbers."""
    values = values[values != 0]
    return float(np.mean(np.abs(values - values.round()) < _SLACK)) if len(values) else 0.0


def share_in_whole_ratios(heights: Array) -> float:
    """A cell's depth cancels between two genes. Without a logarithm, counts of 2 and 1 then give just 2.

    Under a square root, counts of 4 and 1 give 2 as well, but more give its root. Those are taken off.
    """
    genes, distances = heights.T.copy(), [np.empty(0)]
    in_both = (genes[:-1] > 0) & (genes[1:] > 0)
    for j in np.flatnonzero(np.count_nonzero(in_both, axis=1) >= _MIN_VALUES):
        cells = in_both[j].nonzero()[0]
        octaves = np.sort(np.log2(genes[j].take(cells) / genes[j + 1].take(cells)))
        equal_counts = (octaves.searchsorted(octaves + _ROUNDING) - np.arange(len(octaves))).argmax()
        distances.append(octaves - octaves[equal_counts])
    distance = np.abs(np.concatenate(distances))
    n_unequal = np.count_nonzero(distance > _ROUNDING)
    n_double, n_root = (np.count_nonzero(np.abs(distance - each) < _ROUNDING) for each in (1, 0.5))
    return float((n_double - n_root) / n_unequal) if n_unequal >= _MIN_VALUES else 0.0


def share_in_whole_steps(x: Array) -> float:
    """Regression shifts the levels by each cell's covariates, which cancel between cells that share them.

    Gives the share of differences that are one step, or of the larger ones that are two, whichever is less.
    """
    z = ((x - x.mean(axis=0)) / x.std(axis=0)).astype(np.float32)
    # Genes with small counts are skewed, and those with hardly any give no differences.
    n_high = (z > 1).sum(axis=0)
    usable = np.flatnonzero(n_high >= max(len(z) / 20, _MIN_VALUES))
    z = z[:, usable[np.argsort(-(z**2 * z).mean(axis=0)[usable])[:_N_GENES]]]
    if z.shape[1] < _MIN_VALUES:
        return 0.0
    cells = np.arange(min(_N_PAIRS, len(z)))
    likeness, apart = np.zeros((2, len(cells), len(z)), np.float32)
    for gene in z.T.copy():
        np.abs(np.subtract(gene[cells, None], gene, out=apart), out=apart)
        apart += _TIE
        likeness += np.divide(1, apart, out=apart)
    likeness[cells, cells] = 0
    steps = []
    for differences in np.abs(z[cells] - z[np.argmax(likeness, axis=1)]).T:
        if len(counted := np.sort(differences[differences > _STEP])) >= _MIN_VALUES / 2:
            steps.append(counted / counted[len(counted) // 4])
    ratios = np.concatenate([[], *steps])
    ones, twos = ratios[ratios < 1.3], ratios[(ratios >= 1.3) & (ratios < 2.5)]
    if len(twos) < _MIN_VALUES:
        return 0.0
    return float(min(np.mean(np.abs(ones - 1) < _SLACK), np.mean(np.abs(twos - 2) < 2 * _SLACK)))


def depth_inflation(x: Array) -> float:
    """The variance of cells' totals over that under independent genes.

    Unequal depth makes all genes rise together.
    """
    return float(((x - x.mean(axis=0)) / x.std(axis=0)).sum(axis=1).var() / x.shape[1])


def depth_variation(x: Array) -> float:
    """How much the number of genes seen varies between cells beyond chance, as a share of its mean."""
    seen = x > x.min(axis=0)
    shares, numbers = seen.mean(axis=0), seen.sum(axis=1)
    return float(np.sqrt(np.maximum(numbers.var() - shares @ (1 - shares), 0)) / numbers.mean())


def depth_correlation(heights: Array) -> float:
    """The correlation over cells between the number of genes seen, and how high those genes are.

    A deep cell has more genes and higher counts. A correction for depth lowers its values, while it
    keeps most of its genes.
    """
    seen = heights > 0
    n_cells, n_genes = seen.sum(axis=0), seen.sum(axis=1)
    excess = (heights - heights.sum(axis=0) / n_cells) * seen
    deviations = np.sqrt((excess**2).sum(axis=0) / n_cells)
    is_usable = (n_cells >= _MIN_VALUES) & (deviations > _ROUNDING)
    # Over the root of their number, so that a cell with a few genes weighs no more than others.
    levels = excess[:, is_usable] @ (1 / deviations[is_usable])
    levels /= np.sqrt(np.maximum(np.count_nonzero(seen[:, is_usable], axis=1), 1))
    return float(np.corrcoef(levels, n_genes)[0, 1]) if levels.std() and n_genes.std() else 0.0
