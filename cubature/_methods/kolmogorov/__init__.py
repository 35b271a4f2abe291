"""The limit K -> infinity: the exponential of the generator, on spectral elements."""

from cubature._methods.kolmogorov.beyond import mass_at_end, out_of_sight
from cubature._methods.kolmogorov.breaks import fitted
from cubature._methods.kolmogorov.driven import Driven
from cubature._methods.kolmogorov.endless import (
    Unresolved,
    diffusion,
    exit_lines,
    fates,
    law_lines,
    long_run,
    returns_slowly,
)
from cubature._methods.kolmogorov.equation import Equation
from cubature._methods.kolmogorov.exponential import stages_for
from cubature._methods.kolmogorov.feller import Diffusion, Fate, NoLaw
from cubature._methods.kolmogorov.first_mesh import first_lines
from cubature._methods.kolmogorov.indicators import by_element
from cubature._methods.kolmogorov.jets import Directions, Jets
from cubature._methods.kolmogorov.later import next_threat
from cubature._methods.kolmogorov.method import (
    NO_STEPS,
    Kolmogorov,
    Stationary,
    Unserved,
    require_served,
)
from cubature._methods.kolmogorov.operator import Operator
from cubature._methods.kolmogorov.panels import NoScale
from cubature._methods.kolmogorov.region import Line
from cubature._methods.kolmogorov.solution import Evolution, Timing
from cubature._methods.kolmogorov.steady import Exit, Settling, Weighed

__all__ = [
    "NO_STEPS",
    "Directions",
    "Driven",
    "Equation",
    "Evolution",
    "Exit",
    "Jets",
    "Kolmogorov",
    "Line",
    "Operator",
    "Settling",
    "Stationary",
    "Timing",
    "Unserved",
    "by_element",
    "Diffusion",
    "next_threat",
    "mass_at_end",
    "Unresolved",
    "diffusion",
    "exit_lines",
    "fates",
    "law_lines",
    "long_run",
    "Fate",
    "NoLaw",
    "NoScale",
    "Weighed",
    "first_lines",
    "fitted",
    "out_of_sight",
    "require_served",
    "returns_slowly",
    "stages_for",
]
