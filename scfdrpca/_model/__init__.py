"""The fit, and the model that it returns. Nothing here knows an AnnData."""
