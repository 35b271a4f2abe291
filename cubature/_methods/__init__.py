"""Methods: ways to integrate over the noise."""
