"""What the rows are like: rounding, duplicates and point masses."""
