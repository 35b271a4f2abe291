"""Weighted branching: enumerate a tree, sample it, recombine it, export it.

Nothing here knows an SDE or a payoff.
"""

from trees._branching import Branching
from trees._explicit import ExplicitTree, Level, grow
from trees._recombine import recombine

__all__ = ["Branching", "ExplicitTree", "Level", "grow", "recombine"]
