"""From any matrix to an estimate, loadings and scores. Nothing here knows of AnnData or alpha."""
