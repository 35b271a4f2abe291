"""The limit K -> infinity: the exponential of the generator, on spectral elements.

A problem becomes an `equation`, whose `coefficients` and `payoff` JAX computes in a `tabulator`.
A `first_mesh` is a `partition` of each axis into `elements`, with edges at the `breaks`. On it the
generator is an `operator`, with a `resolvent`. An `evolution` takes the `ingredients` of a value
through time by a fitted `exponential`, or else is `driven` by a backward SDE's driver. `beyond`
weighs what lies outside the mesh, and `endless` has exits and stationary laws.

Nothing here refines. `_refinement/limit` does that.
"""

from cubature._methods.kolmogorov.beyond import Beyond
from cubature._methods.kolmogorov.breaks import fitted
from cubature._methods.kolmogorov.driven import DrivenEvolution
from cubature._methods.kolmogorov.elements import END, OUTWARD, SIDES, ElementMesh, unit_element
from cubature._methods.kolmogorov.endless.exits import (
    ExitSolution,
    exit_partitions,
    fate_beyond,
    next_threat,
    returns_slowly,
)
from cubature._methods.kolmogorov.endless.feller import Diffusion, Fate
from cubature._methods.kolmogorov.endless.panels import NoScale
from cubature._methods.kolmogorov.endless.reach import whole_line
from cubature._methods.kolmogorov.endless.stationary import (
    LongRun,
    StationarySolution,
    Unresolved,
    require_recurrence,
)
from cubature._methods.kolmogorov.equation import BackwardEquation
from cubature._methods.kolmogorov.evolution import Diagnosis, Evolution, SharedLaw, Solution, Timing
from cubature._methods.kolmogorov.exponential import stages_for
from cubature._methods.kolmogorov.first_mesh import first_partitions, surveyed
from cubature._methods.kolmogorov.ingredients import Directions, Ingredients
from cubature._methods.kolmogorov.method import (
    NO_STEPS,
    Kolmogorov,
    Stationary,
    Unserved,
    require_served,
)
from cubature._methods.kolmogorov.operator import Operator
from cubature._methods.kolmogorov.partition import Partition
from cubature._methods.kolmogorov.repeated import RepeatedSteps

__all__ = [
    "BackwardEquation",
    "Beyond",
    "Diagnosis",
    "Diffusion",
    "Directions",
    "DrivenEvolution",
    "END",
    "ElementMesh",
    "Evolution",
    "ExitSolution",
    "Fate",
    "Ingredients",
    "Kolmogorov",
    "LongRun",
    "NO_STEPS",
    "NoScale",
    "OUTWARD",
    "Operator",
    "Partition",
    "RepeatedSteps",
    "SIDES",
    "SharedLaw",
    "Solution",
    "Stationary",
    "StationarySolution",
    "Timing",
    "Unresolved",
    "Unserved",
    "exit_partitions",
    "fate_beyond",
    "first_partitions",
    "fitted",
    "next_threat",
    "require_recurrence",
    "require_served",
    "returns_slowly",
    "stages_for",
    "surveyed",
    "unit_element",
    "whole_line",
]
