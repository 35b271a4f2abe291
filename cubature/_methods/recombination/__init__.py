"""The tree recombined by moments."""

from cubature._methods.recombination.forward import BlowUp
from cubature._methods.recombination.method import Recombination
from cubature._methods.recombination.refinement import default_recombination

__all__ = ["BlowUp", "Recombination", "default_recombination"]
