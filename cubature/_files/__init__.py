"""Problem files and matrices, read as data."""
