"""Whether a gene has a part in a component."""

import numpy as np
from scipy import special, stats

from .._types import Array


def z_scores(parts: Array, directions: Array, energies: Array, along: Array, n_cells: int) -> Array:
    """Genes by components.

    The unit scores u are ``x @ directions``, and ``parts`` are each gene's ``x_jᵀu``. ``along`` holds
    ``Σ_a x_aj² u_a²``, the variance of that product for a gene of noise.
    """
    # A gene's own values help to form u, which would make every gene look involved.
    products = parts - energies[:, None] * directions
    # For a rare gene, ``along`` is small just when its few cells miss the component.
    return products / np.sqrt(np.maximum(along, energies[:, None] / n_cells))


def q_values(z: Array) -> Array:
    """Two-sided, by Benjamini and Hochberg within each component."""
    return stats.false_discovery_control(special.erfc(np.abs(z) / np.sqrt(2)), axis=0) if z.size else z.copy()
