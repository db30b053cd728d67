"""The parts of the single-precision eigensolver: matrix, band, tridiagonal matrix, values, vectors."""
