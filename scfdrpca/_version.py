"""The release. Stored results record it."""

__version__ = "0.4.0"
