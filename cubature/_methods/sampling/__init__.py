"""Sampled paths: Sobol points, plain Monte Carlo, and samples of the tree."""

from cubature._methods.sampling.chunks import PlainDraws, each_chunk
from cubature._methods.sampling.method import (
    MAX_SAMPLES,
    MonteCarlo,
    NextPoints,
    Sampler,
    Sobol,
    TreeSampling,
    checked_seed,
    independent_seed,
)
from cubature._methods.sampling.turning import pilot_paths

__all__ = [
    "MAX_SAMPLES",
    "MonteCarlo",
    "NextPoints",
    "PlainDraws",
    "Sampler",
    "Sobol",
    "TreeSampling",
    "checked_seed",
    "each_chunk",
    "independent_seed",
    "pilot_paths",
]
