"""What the estimates of areas mean: which level they are held against, and what they are adjusted for."""
