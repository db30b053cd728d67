"""Tables from a stored result."""

from ._components import components
from ._denoised import denoised
from ._genes import genes

__all__ = ["components", "denoised", "genes"]
