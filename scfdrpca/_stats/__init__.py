"""From a spectrum to rank, overlaps, FDR curve and verdict. Pure NumPy; see docs/method.md."""
