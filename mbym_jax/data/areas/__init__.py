"""Join the table's areas to the graph, and the graph to its map."""
