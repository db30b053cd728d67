"""A prepared matrix in, a frozen decomposition out."""
