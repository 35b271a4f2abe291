"""Expectations, prices and Greeks."""
