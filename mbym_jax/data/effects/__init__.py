"""From the structured terms of a formula to the levels of each row."""
