"""What the statistics need from the data: the factor model and the entries' variances."""
