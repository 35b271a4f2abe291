"""Comparisons, problem files and saved results."""
