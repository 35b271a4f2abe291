"""Sampled paths: Sobol points, plain Monte Carlo, and samples of the tree."""

from cubature._methods.sampling.chunks import each_chunk
from cubature._methods.sampling.method import MonteCarlo, NextPoints, Sampler, Sobol, TreeSampling
from cubature._methods.sampling.turning import pilot_paths

__all__ = [
    "MonteCarlo",
    "NextPoints",
    "Sampler",
    "Sobol",
    "TreeSampling",
    "each_chunk",
    "pilot_paths",
]
