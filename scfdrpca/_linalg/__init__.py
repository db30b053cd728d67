"""Products and decompositions of any kind of array. Nothing here knows what they are for."""
