"""Sampled paths: Sobol points, plain Monte Carlo, and samples of the tree."""

from cubature._methods.sampling.method import MonteCarlo, Sobol, TreeSampling

__all__ = ["MonteCarlo", "Sobol", "TreeSampling"]
