"""Data on disk: tell its format, read it, and write a result without risk to what is there."""
