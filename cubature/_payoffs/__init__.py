"""Payoffs: what is averaged, and where it is not smooth."""
