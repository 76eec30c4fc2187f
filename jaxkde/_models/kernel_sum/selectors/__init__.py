"""The rules that choose bandwidths from the data: Bayes, cross-validation and our default."""
