"""What the rows are like: rounding, copies and point masses."""
