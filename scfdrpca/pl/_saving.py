"""The ``save`` argument of every plot."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._files.atomic import replacing, require_writable
from .._files.errors import explaining

Save: TypeAlias = str | os.PathLike[str] | bool | None

#: What journals ask of a raster image.
_PRINT_DPI = 300
#: Journals refuse matplotlib's Type 3 fonts, whose text cannot be edited.
_TRUETYPE: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}


def target(save: Save, plot_name: str) -> Path | None:
    """The file that ``save`` names. Call this before drawing, so that a bad path leaves no figure behind."""
    if save is None or save is False:
        return None
    if not isinstance(save, str | os.PathLike | bool):
        raise TypeError(f"save must be a path, such as 'figure.pdf', or True, but is {save!r}.")
    if isinstance(save, bool) or (isinstance(save, str) and _is_ending(save)):
        path = _in_figdir(plot_name, "" if isinstance(save, bool) else save)
    else:
        path = Path(save).expanduser()
    with explaining("write", path):
        is_special = path.exists() and not path.is_file()
    if is_special or _format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot save a plot as {path}. Name a file that ends in .png, .pdf or .svg.")
    require_writable(path)
    return path


def write(figure: Figure, path: Path, *, crop: bool) -> None:
    """Write the whole file, or leave an earlier one as it is."""
    dpi = plt.rcParams["savefig.dpi"]
    with explaining("write", path), replacing(path) as draft, plt.rc_context(_TRUETYPE):
        figure.savefig(
            draft,
            format=_format(path),
            dpi=_PRINT_DPI if dpi == "figure" else dpi,
            bbox_inches="tight" if crop else None,
        )


def _is_ending(text: str) -> bool:
    """Whether this is the end of a name, as scanpy's users write it: ".pdf" or "_donors.pdf"."""
    path = Path(text)
    return path.name == text and (text.startswith("_") or (text.startswith(".") and not path.suffix))


def _in_figdir(plot_name: str, ending: str) -> Path:
    from scanpy import settings  # Importing scanpy takes seconds, and only this needs it.

    name, folder = Path(f"fdr_{plot_name}{ending}"), Path(settings.figdir)
    with explaining("create", folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name.stem}{settings.plot_suffix}{name.suffix or f'.{settings.file_format_figs}'}"


def _format(path: Path) -> str:
    return path.suffix[1:].lower()
