"""PCA that keeps as many components as a false discovery rate allows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._messages import FDRWarning
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import get, pl, pp, simulate, tl
    from ._estimator import FDRPCA
    from ._subspace import SubspaceSelection, select_eigenspace, select_subspace

__all__ = [
    "FDRPCA",
    "FDRWarning",
    "SubspaceSelection",
    "get",
    "pl",
    "pp",
    "select_eigenspace",
    "select_subspace",
    "simulate",
    "tl",
]


def __getattr__(name: str) -> Any:
    # Loading on first use keeps numba, scanpy and matplotlib out of `import scfdrpca`.
    if name in {"get", "pl", "pp", "simulate", "tl"}:
        return import_module(f".{name}", __name__)
    if name == "FDRPCA":
        return import_module("._estimator", __name__).FDRPCA
    if name in __all__:
        return getattr(import_module("._subspace", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
