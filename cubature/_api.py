"""Every public name. Problem files and the command line find their classes here too."""

from cubature._core.noise import Noise
from cubature._filtering.call import filter
from cubature._filtering.observation import Observation
from cubature._formulas.formula import Formula
from cubature._methods.base import AbstractMethod
from cubature._methods.kolmogorov import Kolmogorov
from cubature._methods.lattice import Lattice
from cubature._methods.recombination import Recombination
from cubature._methods.regression import Regression
from cubature._methods.sampling import MonteCarlo, Sobol, TreeSampling
from cubature._methods.tree import Tree
from cubature._models.black_scholes import BlackScholes
from cubature._models.piecewise import Piecewise
from cubature._models.public import AbstractModel
from cubature._models.sabr.model import SABR, GeneralizedSABR, MultiSABR
from cubature._models.sde.local_vol import CEV, LocalVol
from cubature._models.sde.mean_field import MeanField
from cubature._models.sde.public import SDE
from cubature._models.square_root.model import CIR, Heston
from cubature._payoffs.base import AbstractPayoff
from cubature._payoffs.built_in import (
    AsianCall,
    AsianPut,
    BasketCall,
    Call,
    Digital,
    MaxCall,
    Put,
    ZeroCouponBond,
)
from cubature._payoffs.custom import PathPayoff, Payoff
from cubature._payoffs.path_function import PathFunction
from cubature._pricing.derivatives import derivatives
from cubature._pricing.exit_time import exit_time
from cubature._pricing.expectation import expectation
from cubature._pricing.explicit import tree
from cubature._pricing.flows import flows
from cubature._pricing.greeks import greeks
from cubature._pricing.law import law
from cubature._pricing.paths import paths
from cubature._pricing.price import price
from cubature._problem.barrier import Barrier
from cubature._problem.driver import BSDE
from cubature._problem.exercise import American, Bermudan
from cubature._problem.grid import kusuoka_grid
from cubature._problem.running import Running
from cubature._results.greeks import Greeks
from cubature._results.implied import implied_vol
from cubature._results.result import Result
from cubature._schemes.base import AbstractScheme, Fields
from cubature._schemes.classical import Euler, Fujiwara, NinomiyaNinomiya, Strang
from cubature._schemes.drift_trick import Girsanov, LyonsVictoir, NinomiyaVictoir
from cubature._studies.compare import compare
from cubature._studies.comparison import Comparison

__all__ = [
    "AbstractMethod",
    "AbstractModel",
    "AbstractPayoff",
    "AbstractScheme",
    "American",
    "AsianCall",
    "AsianPut",
    "BSDE",
    "Barrier",
    "BasketCall",
    "Bermudan",
    "BlackScholes",
    "CEV",
    "CIR",
    "Call",
    "Comparison",
    "Digital",
    "Euler",
    "Fields",
    "Formula",
    "Fujiwara",
    "GeneralizedSABR",
    "Girsanov",
    "Greeks",
    "Heston",
    "Kolmogorov",
    "Lattice",
    "LocalVol",
    "LyonsVictoir",
    "MaxCall",
    "MeanField",
    "MonteCarlo",
    "MultiSABR",
    "NinomiyaNinomiya",
    "NinomiyaVictoir",
    "Noise",
    "Observation",
    "PathFunction",
    "PathPayoff",
    "Payoff",
    "Piecewise",
    "Put",
    "Recombination",
    "Regression",
    "Result",
    "Running",
    "SABR",
    "SDE",
    "Sobol",
    "Strang",
    "Tree",
    "TreeSampling",
    "ZeroCouponBond",
    "compare",
    "derivatives",
    "exit_time",
    "expectation",
    "filter",
    "flows",
    "greeks",
    "implied_vol",
    "kusuoka_grid",
    "law",
    "paths",
    "price",
    "tree",
]
