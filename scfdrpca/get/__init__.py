"""Tables from a stored result."""

from ._components import components

__all__ = ["components"]
