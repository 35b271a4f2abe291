"""Refinement for `Kolmogorov`, which has a mesh in place of steps."""

from cubature._refinement.limit.answers import answer, kept_laws
from cubature._refinement.limit.exits import SteadyExit

__all__ = ["SteadyExit", "answer", "kept_laws"]
