"""Other rules for the number of components. Each takes a centred dense matrix and its singular values."""

import numpy as np
from scipy.linalg import eigvalsh


def singular_values(x: np.ndarray) -> np.ndarray:
    gram = x.T @ x if x.shape[0] >= x.shape[1] else x @ x.T
    return np.sqrt(np.maximum(eigvalsh(gram.astype(float))[::-1], 0))


def screenot(x: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> int:
    """With imputation, and a bound of 50 on the rank."""
    from screenot.ScreeNOT import computeOptThreshold, createPseudoNoise

    threshold = computeOptThreshold(createPseudoNoise(values, 50, "i"), min(x.shape) / max(x.shape))
    return int((values > threshold).sum())


def gavish_donoho(x: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> int:
    """The optimal hard threshold for an unknown noise level, by the authors' cubic approximation."""
    omega = np.polyval([0.56, -0.95, 1.82, 1.43], min(x.shape) / max(x.shape))
    return int((values > omega * np.median(values)).sum())


def parallel_analysis(x: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> int:
    """Keep values for as long as each beats its counterpart in all of three gene-wise permutations."""
    genes = np.ascontiguousarray(x.T)
    null = np.max([singular_values(rng.permuted(genes, axis=1)) for _ in range(3)], axis=0)
    return int(np.argmin(np.append(values > null[: len(values)], False)))


PEERS = {
    "ScreeNOT": screenot,
    "Gavish-Donoho": gavish_donoho,
    "parallel analysis": parallel_analysis,
    "fixed 50": lambda x, values, rng: 50,
}
