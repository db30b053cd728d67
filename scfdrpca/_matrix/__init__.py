"""Products and sums over any kind of array, with the preparation applied implicitly."""
