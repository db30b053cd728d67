"""Tables from a stored result."""

from ._components import components
from ._denoised import denoised

__all__ = ["components", "denoised"]
