"""The built-in problems, as the files that `cubature example` prints."""

import difflib
import re

_CALL = """
[payoff]
type = "Call"
strike = 1.05  # in the spot's units; a list gives a smile
"""

_OPTIONAL = """
# Optional. `cubature price --help` lists the schemes and methods.
# [scheme]
# type = "NinomiyaVictoir"
# [method]
# type = "Sobol"
# samples = 262144
"""

_HESTON = """
[model]
type = "Heston"
spot = 1.0
v0 = 0.09  # the variance at time 0, so a volatility of 30%
kappa = 2.0  # its speed of mean reversion, per year
theta = 0.09  # its long-run mean
xi = {xi}  # its volatility
rho = {rho}  # its correlation with the spot
rate = {rate}  # per year, compounded continuously; 0.05 is 5%
"""

_BODIES = {
    "sabr": """
# Bayer, Friz and Loeffen, section 4.1.
[model]
type = "SABR"
spot = 1.0
vol = 0.3  # Y at time 0, in dX = Y X^beta dW; per root of a year
beta = 0.9  # between 0 and 1
volvol = 0.4  # the volatility of Y; 0.4 is 40%
rho = -0.7  # the correlation of X and Y
"""
    + _CALL,
    "generalized-sabr": """
# Bayer, Friz and Loeffen, section 4.2.
[model]
type = "GeneralizedSABR"
spot = 1.0
vol = 0.2  # Y at time 0, in dX = Y^vol_power X^beta dW
beta = 1.0  # between 0 and 1
volvol = 0.5  # the volatility of Y; 0.5 is 50%
rho = -0.7  # the correlation of X and Y
kappa = 2.0  # the speed of mean reversion of Y, per year
theta = 0.3  # its long-run mean
vol_power = 0.5
"""
    + _CALL,
    "basket": """
# Bayer, Friz and Loeffen, section 4.3, with entry (6, 1) of the matrix corrected.
# They give no spots, volatilities or strike; these are ours.
[model]
type = "MultiSABR"  # the keys of generalized-sabr: one number, or one per asset
spot = 1.0
vol = 0.3
beta = [0.6, 0.7, 0.8, 0.9]
volvol = [0.5, 0.8, 0.4, 0.6]
kappa = [0.2, 0.7, 0.5, 0.9]
theta = [0.3, 0.4, 0.6, 0.2]
vol_power = [0.5, 1.0, 0.7, 0.8]
scale = [1.0, 0.5, 0.3, 0.7]
# Assets, then volatilities. A CSV file's name may stand here instead.
correlation = [
    [1, 0.0111, 0.6395, -0.1081, -0.3414, -0.0642, -0.2054, -0.0236],
    [0.0111, 1, 0.2698, 0.277, 0.1651, -0.3504, -0.8186, -0.4383],
    [0.6395, 0.2698, 1, -0.1381, -0.1379, -0.0031, -0.3169, -0.0161],
    [-0.1081, 0.277, -0.1381, 1, 0.7312, -0.903, 0.0419, -0.8121],
    [-0.3414, 0.1651, -0.1379, 0.7312, 1, -0.5969, 0.0747, -0.6703],
    [-0.0642, -0.3504, -0.0031, -0.903, -0.5969, 1, 0.1878, 0.879],
    [-0.2054, -0.8186, -0.3169, 0.0419, 0.0747, 0.1878, 1, 0.2796],
    [-0.0236, -0.4383, -0.0161, -0.8121, -0.6703, 0.879, 0.2796, 1],
]

[payoff]
type = "BasketCall"
strike = 1.05
""",
    "heston": _HESTON.format(xi=0.3, rho=-0.5, rate=0.0) + _CALL,
    "heston-asian": _HESTON.format(xi=0.1, rho=0.0, rate=0.05) + _CALL.replace("Call", "AsianCall"),
    "double-well": """
[model]
type = "SDE"
equations = ["dX = (a * X - b * X^3) * dt + sigma * dW"]  # Itô's; a line per state
start = {X = 1.0}  # every state at time 0
params = {a = 1.0, b = 1.0, sigma = 1.0}  # --set and --wrt take these names

[payoff]
type = "Payoff"
expression = "X^2"  # of the states at maturity
""",
    "three-halves": """
[model]
type = "SDE"
equations = [  # Itô's; a line per state
  "dS = S * sqrt(v) * dW1",
  "dv = kappa * v * (theta - v) * dt + xi * v^1.5 * dW2",
]
start = {S = 100, v = 0.06}  # v is a variance, per year
params = {kappa = 22.84, theta = 0.218, xi = 8.56}  # --set and --wrt take these names
correlation = -0.99  # of the Brownian motions; a number or a matrix
domain = {S = [0, inf], v = [0, inf]}  # the coefficients are never read outside it
rate = 0  # for discounting: a number, or a formula in t and the states

[payoff]
type = "Payoff"
expression = "max(S - 100, 0)"  # of the states at maturity
""",
    "unequal-rates": """
# A call spread, where borrowing costs R and lending earns r.
[model]
type = "SDE"
equations = ["dS = 0.05 * S * dt + 0.2 * S * dW"]
start = {S = 100}

[payoff]
type = "BSDE"  # dY = -driver dt + Z dW, and Y ends at the payoff below
driver = "-r * Y - (0.05 - r) * Z / 0.2 + (R - r) * max(Z / 0.2 - Y, 0)"
params = {r = 0.01, R = 0.06}

[payoff.payoff]
type = "Payoff"
expression = "max(S - 95, 0) - 2 * max(S - 105, 0)"
""",
    "kuramoto": """
[model]
type = "SDE"
# E[...] is a mean over the law of the solution itself.
equations = ["dX = K * (E[sin(X)] * cos(X) - E[cos(X)] * sin(X)) * dt + sigma * dW"]
start = {X = 0.5}
params = {K = 1.0, sigma = 1.0}

[payoff]
type = "Payoff"
expression = "cos(X)"
""",
}
_MATURITIES = {"three-halves": 0.5, "unequal-rates": 0.25}
NAMES = tuple(_BODIES)
# This is the version of the format of problem files.
VERSION = 3


def plain(name: str) -> str:
    """A name without what people vary in it: case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).casefold()


def text(name: str) -> str:
    for known, body in _BODIES.items():
        if plain(known) == plain(name):
            maturity = f"maturity = {_MATURITIES.get(known, 1.0)}  # in years"
            return f'version = {VERSION}\nlabel = "{known}"\n{maturity}\n{body}{_OPTIONAL}'
    nearest = difflib.get_close_matches(name.lower(), NAMES, n=1, cutoff=0.4)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(
        f"no file or built-in problem is called {name!r}.{guess} Built in: {', '.join(NAMES)}."
    )
