"""A structure of the user's own, whose precision is a weighted sum of fixed matrices."""
