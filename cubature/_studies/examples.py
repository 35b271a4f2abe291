"""The built-in problems, as the files that `cubature example` prints."""

import difflib
import re

_CALL = """
[payoff]
type = "Call"
strike = 1.05
"""

_OPTIONAL = """
# Optional:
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
v0 = 0.09
kappa = 2.0
theta = 0.09
xi = {xi}
rho = {rho}
rate = {rate}
"""

_BODIES = {
    "sabr": """
# Bayer, Friz and Loeffen, section 4.1.
[model]
type = "SABR"
spot = 1.0
vol = 0.3
beta = 0.9
volvol = 0.4
rho = -0.7
"""
    + _CALL,
    "generalized-sabr": """
# Bayer, Friz and Loeffen, section 4.2.
[model]
type = "GeneralizedSABR"
spot = 1.0
vol = 0.2
beta = 1.0
volvol = 0.5
rho = -0.7
kappa = 2.0
theta = 0.3
vol_power = 0.5
"""
    + _CALL,
    "basket": """
# Bayer, Friz and Loeffen, section 4.3, with entry (6, 1) of the matrix corrected.
# They give no spots, volatilities or strike; these are ours.
[model]
type = "MultiSABR"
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
}
NAMES = tuple(_BODIES)


def plain(name: str) -> str:
    """A name without what people vary in it: case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).casefold()


def text(name: str) -> str:
    for known, body in _BODIES.items():
        if plain(known) == plain(name):
            return f'version = 1\nlabel = "{known}"\nmaturity = 1.0\n{body}{_OPTIONAL}'
    nearest = difflib.get_close_matches(name.lower(), NAMES, n=1, cutoff=0.4)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(
        f"no file or built-in problem is called {name!r}.{guess} Built in: {', '.join(NAMES)}."
    )
