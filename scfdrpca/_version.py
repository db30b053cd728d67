"""The release. Stored results record it."""

__version__ = "0.5.0"
