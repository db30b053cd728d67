"""What the statistics need from the data: the factor model, the entries' variances, the verdict's signs."""
