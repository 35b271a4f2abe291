"""Models: their parameters, vector fields and flows."""
