"""What follows from the draws: predictions, totals over groups of rows, and the sizes of effects."""
