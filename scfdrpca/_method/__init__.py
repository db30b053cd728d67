"""The method, from counts to a model. Nothing here knows an AnnData, and ``fit.py`` shows the way."""
