"""From a table as it was published to the rows that are fitted."""
