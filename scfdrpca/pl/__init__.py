"""Plots of a stored result.

Each takes an AnnData on which :func:`scfdrpca.tl.fdr_pca` has run, with ``key`` its ``key_added``. All but
``calibration`` also take the result of :func:`scfdrpca.select_subspace` or
:func:`scfdrpca.select_eigenspace`. As in scanpy, a plot is shown unless ``show=False`` or ``ax`` is given,
and the axes are returned if it is not shown.
"""

from ._calibration import calibration
from ._curve import fdr_curve
from ._spectrum import singular_values, spacings
from ._summary import summary

__all__ = ["calibration", "fdr_curve", "singular_values", "spacings", "summary"]
