"""Schemes: one step of a model, from its state and the noise."""
