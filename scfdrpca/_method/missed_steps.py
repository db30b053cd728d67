"""Doubts about a matrix that the user has normalised: which step, if any, its values show to be missing."""

from dataclasses import replace

import numpy as np

from .._matrix import Matrix
from .._matrix.sums import evenly_spaced
from .._types import Array
from .counts import HIGHEST_LOG

# Each limit lies between what well and ill prepared real data give (docs/calibration.md).
#: Counts of 1 are a third or more of the values that are not 0. After normalising, they hardly ever tie.
_TIED_SHARE = 0.15
#: In deep data, other counts tie instead.
_REPEATED_SHARE = 0.25
#: Without a logarithm, an eighth or more of unequal counts stand as 2 to 1, and with one hardly any.
_DOUBLED_SHARE = 0.05
#: Regressed counts give 0.88 or more, and other regressed data or residuals 0.25 at most.
_WHOLE_STEP_SHARE = 0.6
#: Unequal depth passes the first in deep data, and the second in shallow data. Cell types alone give half.
_DEPTH_INFLATION = 4
_DEPTH_VARIATION = 0.25
#: Counts that were only logged give 0.11 or more, and counts corrected for depth and rounded 0.08 at most.
_DEPTH_CORRELATION = 0.1
#: Deep read counts can pass this while their genes hardly rise together. Cell types alone give up to 0.3.
_CLEAR_DEPTH_CORRELATION = 0.5
#: Among few cells, a correlation must also pass so many standard errors.
_STANDARD_ERRORS = 3
#: Values that never tie may be no counts, so they need this much, and more features than a panel of stains.
_PLAIN_DEPTH_CORRELATION = 0.6
_PANEL_SIZE = 100
#: The mean correlation of genes that are never 0. Cell types alone give up to 0.06.
_SHARED_DEPTH = 0.15
#: The deciles of real totals differ by over twofold, and those of corrected counts by less than this.
_EVEN_TOTALS = 1.5
_N_CELLS = 200
#: Genes whose levels are examined, where no zeros guide the choice.
_N_GENES = 60
#: No logarithm of a count lies so many times above the typical one.
_HIGHEST_LOG_RATIO = 50

#: Logged counts come back whole but for rounding, and a tenth of other values do by chance.
_WHOLE_SHARE = 0.9

_NORMALISE = "scfdrpca.pp.recipe_fdr, or sc.pp.normalize_total and sc.pp.log1p"
_CLR = "take np.log1p of the counts, and subtract each cell's mean"
_DOUBTS = {
    "raw_counts": "The matrix looks like raw counts (non-negative integers), so the top components will "
    f"follow sequencing depth and a few large genes. Normalise and log-transform it first, for example with "
    f"{_NORMALISE}.",
    "scaled_counts": "The matrix looks like raw counts that were only scaled or regressed: each gene's "
    "values lie in even steps. The components will follow sequencing depth and single large counts. Start "
    f"again from the counts, and normalise and log-transform them first, for example with {_NORMALISE}.",
    "not_normalised": "The matrix looks log-transformed but never normalised: the genes rise and fall "
    "together, with each cell's depth. The top component will be sequencing depth. Start again from the "
    "counts, with sc.pp.normalize_total before sc.pp.log1p.",
    "not_logged": "The matrix looks normalised but never log-transformed, so a few large genes or counts "
    "will make the top components. Apply sc.pp.log1p after normalising, and before any scaling.",
}
_FOR_PROTEINS = f" For proteins, use the CLR within each cell instead: {_CLR}."
_BY_FEATURE = (
    "Each feature looks normalised by itself, as by a CLR per protein, which leaves the cells' depth in: the "
    "features rise and fall together, and the top component will follow each cell's total. Use the CLR "
    f"within each cell ({_CLR}), or pass the logarithm of the totals as one of the covariates."
)
#: Panels of proteins have up to about so many features.
_MAX_PROTEINS = 300

MISSED_STEPS = tuple(_DOUBTS)


def doubt_values(matrix: Matrix, *, may_be_smoothed: bool = False) -> dict[str, str]:
    if matrix.transform is not None or matrix.weights is not None:
        return {}  # Only our own normalisation gives these, so no step of it can be missing.
    name = "raw_counts" if looks_like_counts(matrix) else missed_step(matrix.sums.sample)
    # Smoothing fills a cell's zeros by its neighbours' depth, which looks as if it had not been normalised.
    if name is None or (name == "not_normalised" and may_be_smoothed and not _has_ties(matrix.sums.sample)):
        return {}
    if name == "not_normalised" and _has_even_totals(matrix):
        return {}
    may_be_proteins = len(matrix.columns) <= _MAX_PROTEINS
    if name == "not_normalised" and may_be_proteins and _is_normalised_by_feature(matrix.sums.sample):
        return {name: _BY_FEATURE}
    return {name: _DOUBTS[name] + _FOR_PROTEINS if may_be_proteins else _DOUBTS[name]}


def looks_like_counts(matrix: Matrix) -> bool:
    if not matrix.sums.is_counts:
        return False
    # Values of only 0 and 1 have equal sums and sums of squares.
    moments = matrix.moments
    mean_squares = moments.spread / moments.n_rows + moments.mean**2
    return not np.allclose(mean_squares, moments.mean, rtol=1e-9, atol=0)


def _has_even_totals(matrix: Matrix) -> bool:
    """Counts that were corrected for depth and rounded, as by SCTransform, show it over all genes."""
    source = matrix.source
    if matrix.is_signed or matrix.moments.highest.max() > HIGHEST_LOG:
        return False
    x = replace(matrix, columns=np.arange(source.shape[1])).load(evenly_spaced(matrix.n_cells, _N_CELLS))
    with np.errstate(all="ignore"):  # The genes outside the mask can hold anything.
        totals = (x.expm1() if source.is_sparse else np.expm1(x)).sum(axis=1)
        low, high = np.quantile(totals, [0.1, 0.9])
    return bool(high < _EVEN_TOTALS * low)


def _has_ties(sample: Array) -> bool:
    """Logged counts repeat their values, and means over neighbours hardly do."""
    raised = sample[sample > sample.min(axis=0)]
    return 2 * len(np.unique(raised)) < len(raised)


def looks_normalised(matrix: Matrix) -> bool:
    """Whether the values are of a logarithm's size, with no sign of a missed step."""
    return (
        not matrix.sums.is_counts
        and matrix.moments.highest.max() <= HIGHEST_LOG
        and not missed_step(matrix.sums.sample)
    )


def missed_step(sample: Array) -> str | None:
    """The name of the doubt that these values raise, if they are not plain counts."""
    lowest = sample.min(axis=0)
    highest = sample.max(axis=0)
    if not len(varying := np.flatnonzero(highest > lowest)):
        return None

    def from_0_to_1(genes: Array) -> Array:
        """So that no power of a value overflows."""
        return (sample.take(genes, 1) - lowest[genes]) / (highest - lowest)[genes]

    n_lowest = (sample == lowest).sum(axis=0, dtype=np.int32)[varying]
    if not has_zeros(n_lowest):
        return _missed_step_without_zeros(sample, from_0_to_1(varying))
    heights = from_0_to_1(varying[half_seen(n_lowest, len(sample))])
    is_tied = share_at_first_level(heights) > _TIED_SHARE
    if is_tied and share_evenly_spaced(heights) > 0.5:
        return "scaled_counts"
    if not is_tied and _lacks_logarithm(sample, heights):
        return "not_logged"
    has_ties = is_tied or share_repeated(heights) > _REPEATED_SHARE
    # A panel of stains needs no normalising, and its arcsinh ties too. Only plain logarithms count there.
    is_counted = (has_ties and len(varying) > _PANEL_SIZE) or _are_logged_counts(sample)
    # A few genes are enough to clear normalised data, and values of only two levels.
    if depth_correlation(heights) <= 0 or not _follows_depth(from_0_to_1(varying), is_counted):
        return None
    return "scaled_counts" if share_evenly_spaced(heights) > 0.5 else "not_normalised"


def _missed_step_without_zeros(sample: Array, x: Array) -> str | None:
    if share_in_whole_steps(x) > _WHOLE_STEP_SHARE:
        return "scaled_counts"
    is_shared = depth_inflation(x) > max(_SHARED_DEPTH * x.shape[1], _DEPTH_INFLATION)
    return "not_normalised" if is_shared and _unlogged_counts(sample) is not None else None


def _lacks_logarithm(sample: Array, heights: Array) -> bool:
    if share_in_whole_ratios(heights) > _DOUBLED_SHARE:
        # Logarithms of whole numbers can stand as 2 to 1 as well.
        return _unlogged_counts(sample) is None
    # Estimated counts and TPM have no steps to go by.
    if sample.min() != 0 or (highest := sample.max()) <= HIGHEST_LOG:
        return False
    return bool(highest > _HIGHEST_LOG_RATIO * np.median(sample[sample > 0]))


def _follows_depth(x: Array, is_counted: bool) -> bool:
    if not is_counted and x.shape[1] <= _PANEL_SIZE:
        return False
    limit = _DEPTH_CORRELATION if is_counted else _PLAIN_DEPTH_CORRELATION
    correlation = depth_correlation(x)
    if correlation <= max(limit, _STANDARD_ERRORS / np.sqrt(len(x))):
        return False
    if is_counted and correlation > _CLEAR_DEPTH_CORRELATION:
        return True
    return depth_variation(x) > _DEPTH_VARIATION or depth_inflation(x) > _DEPTH_INFLATION


def _unlogged_counts(sample: Array) -> Array | None:
    """Some genes with their logarithm undone, if that leaves each one's values in even steps."""
    genes = sample[:, evenly_spaced(sample.shape[1], _N_GENES)].astype(float)
    if np.abs(genes).max() > HIGHEST_LOG:
        return None
    unlogged = (base**genes - 1 for base in (np.e, 2, 10))
    return next((each for each in unlogged if share_evenly_spaced(each) > 0.5), None)


def _are_logged_counts(sample: Array) -> bool:
    """Large counts of reads hardly tie, but they come back as whole numbers."""
    genes = sample[:, evenly_spaced(sample.shape[1], _N_GENES)].astype(float)
    if np.abs(genes).max() > HIGHEST_LOG:
        return False
    return any(share_whole(base**genes - 1) > _WHOLE_SHARE for base in (np.e, 2, 10))


def _is_normalised_by_feature(sample: Array) -> bool:
    """Then each feature has a step or a shift of its own, and the counts come back as no whole numbers."""
    unlogged = _unlogged_counts(sample)
    return unlogged is not None and share_whole(unlogged) < 0.5


# --- The marks that each step leaves on whole counts ---
# Scaling shifts and stretches a gene's levels. Normalising smears them by each cell's depth, and a logarithm
# bends them. x is a sample of cells by genes, and heights are some of those genes, less their lowest value.


#: Single precision, through a few steps of preparation.
_ROUNDING = 1e-3
#: Fewer values than this tie by chance.
_MIN_VALUES = 10
#: Cells that are given a partner of the same depth.
_N_PAIRS = 150
#: In standard deviations: differences below the first are ties, and those above the second are counts.
_TIE = 0.01
_STEP = 0.25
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
        if len(differences := np.diff(np.unique(gene)[:-1][:_N_LEVELS])) > 1:
            steps = differences / differences.min()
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
    genes = heights.T.copy()
    distances = [np.empty(0)]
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
    ones = ratios[ratios < 1.3]
    twos = ratios[(ratios >= 1.3) & (ratios < 2.5)]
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
    shares = seen.mean(axis=0)
    numbers = seen.sum(axis=1)
    return float(np.sqrt(np.maximum(numbers.var() - shares @ (1 - shares), 0)) / numbers.mean())


def depth_correlation(heights: Array) -> float:
    """The correlation over cells between the number of genes seen, and how high those genes are.

    A deep cell has more genes and higher counts. A correction for depth lowers its values, while it
    keeps most of its genes.
    """
    seen = heights > 0
    n_cells = seen.sum(axis=0)
    n_genes = seen.sum(axis=1)
    excess = (heights - heights.sum(axis=0) / n_cells) * seen
    deviations = np.sqrt((excess**2).sum(axis=0) / n_cells)
    is_usable = (n_cells >= _MIN_VALUES) & (deviations > _ROUNDING)
    # Over the root of their number, so that a cell with a few genes weighs no more than others.
    levels = excess[:, is_usable] @ (1 / deviations[is_usable])
    levels /= np.sqrt(np.maximum(np.count_nonzero(seen[:, is_usable], axis=1), 1))
    return float(np.corrcoef(levels, n_genes)[0, 1]) if levels.std() and n_genes.std() else 0.0
