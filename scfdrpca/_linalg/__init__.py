"""Products with the prepared matrix, and the solvers that find its singular values from them."""
