"""Formulas as people type them: in Python, in Unicode or in LaTeX."""
