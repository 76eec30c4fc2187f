"""Each axis' link and fitted margin, whose cdf takes the data to a nearly uniform cube."""
