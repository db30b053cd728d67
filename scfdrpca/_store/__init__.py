"""A model in an AnnData: where its matrix is, how it is written and read, and whether it is still current."""
