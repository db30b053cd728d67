"""The realised FDR against the stated one."""

from anndata import AnnData
from matplotlib.axes import Axes

from .._stats.description import of_side
from .._store.current import stored_result
from . import _saving, _style


def calibration(
    adata: AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _saving.Save = None,
) -> Axes | None:
    """The result of :func:`scfdrpca.tl.calibrate`. On or below the diagonal, alpha holds.

    The bars are two standard errors.

    Parameters
    ----------
    adata
        Holds that result.
    key
        The ``key_added`` of the run.
    ax
        Axes to draw on.
    show
        Show the figure, or else return the axes.
    save
        A file to write the figure to, such as ``"figure.pdf"``. See :mod:`scfdrpca.pl`.
    """
    table = stored_result(adata, key).calibration
    if table is None:
        raise ValueError("This result has not been calibrated. Run scfdrpca.tl.calibrate first.")
    path = _saving.target(save, "calibration")
    axes, alpha = _style.axes_for(ax), table["alpha"]
    end = 1.1 * alpha.max()
    axes.plot([0, end], [0, end], color=_style.LIMIT, linewidth=1, label="realised = stated")
    axes.plot(alpha, table["estimated_fdr"], "D:", color=_style.NOISE, ms=4, label="estimated")
    errors = 2 * table["standard_error"]
    axes.errorbar(alpha, table["realised_fdr"], errors, fmt="o-", color=_style.KEPT, label="realised ± 2 SE")
    axes.set(
        xlabel="Stated FDR (alpha)",
        ylabel=f"Realised FDR{of_side(table['side'].iloc[0])}",
        xlim=(0, end),
    )
    axes.set_ylim(bottom=0)
    _style.legend(axes)
    return _style.finish(axes, show, ax_given=ax is not None, path=path)
