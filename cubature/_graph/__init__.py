"""A user's function, read once as a graph, and the questions that it answers."""
