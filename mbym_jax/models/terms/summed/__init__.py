"""Built-in structures whose precision is a weighted sum of fixed matrices."""
