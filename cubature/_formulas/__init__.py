"""Cubature formulas on Wiener space, and Gaussian rules."""
