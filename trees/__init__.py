"""Weighted branching: enumerate a tree, sample it, recombine it, export it.

Nothing here knows an SDE or a payoff.
"""

from trees._branching import Branching, Walk, node_count, widen
from trees._explicit import ExplicitTree, Level, grow
from trees._fit import PatchFit
from trees._mesh import Mesh
from trees._patches import recombine_patches
from trees._recombine import recombine
from trees._sampling import Particles, Stream, descend

__all__ = [
    "Branching",
    "ExplicitTree",
    "Level",
    "Mesh",
    "Particles",
    "PatchFit",
    "Stream",
    "Walk",
    "descend",
    "grow",
    "node_count",
    "recombine",
    "recombine_patches",
    "widen",
]
