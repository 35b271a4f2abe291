"""Every public name."""

from cubature._formulas.formula import Formula
from cubature._methods.grid import kusuoka_grid
from cubature._methods.recombination import Recombination
from cubature._methods.sampling import MonteCarlo, Sobol, TreeSampling
from cubature._methods.tree import Tree
from cubature._models.black_scholes import BlackScholes
from cubature._models.sabr import SABR, GeneralizedSABR, MultiSABR
from cubature._models.sde import SDE
from cubature._models.square_root import CIR, Heston
from cubature._payoffs.custom import PathPayoff, Payoff
from cubature._payoffs.dated import AsianCall, AsianPut, Bermudan, ZeroCouponBond
from cubature._payoffs.european import BasketCall, Call, Digital, MaxCall, Put
from cubature._pricing.expectation import expectation
from cubature._pricing.explicit import tree
from cubature._pricing.greeks import Greeks, greeks
from cubature._pricing.price import price
from cubature._pricing.result import Result
from cubature._schemes.euler import Euler
from cubature._schemes.lyons_victoir import LyonsVictoir
from cubature._schemes.splitting import Girsanov, NinomiyaVictoir
from cubature._studies.compare import compare
from cubature._studies.comparison import Comparison

__all__ = [
    "AsianCall",
    "AsianPut",
    "BasketCall",
    "Bermudan",
    "BlackScholes",
    "CIR",
    "Call",
    "Comparison",
    "Digital",
    "Euler",
    "Formula",
    "GeneralizedSABR",
    "Girsanov",
    "Greeks",
    "Heston",
    "LyonsVictoir",
    "MaxCall",
    "MonteCarlo",
    "MultiSABR",
    "NinomiyaVictoir",
    "PathPayoff",
    "Payoff",
    "Put",
    "Recombination",
    "Result",
    "SABR",
    "SDE",
    "Sobol",
    "Tree",
    "TreeSampling",
    "ZeroCouponBond",
    "compare",
    "expectation",
    "greeks",
    "kusuoka_grid",
    "price",
    "tree",
]
