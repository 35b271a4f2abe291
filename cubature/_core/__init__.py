"""Checks, special functions and ODE solvers that every layer uses."""
