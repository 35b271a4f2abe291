"""What people may have meant, by a name or by a number."""

import warnings
from collections.abc import Iterable

import numpy as np

import cubature as cb
from cubature._core import checks
from cubature._files.typed import Data
from cubature._models.piecewise import values_of
from cubature._studies.examples import plain
from cubature._text.expressions import canonical

# The symbols and words of papers and of other libraries, and ours for each. The first of ours
# that is valid is suggested, and names that a plus sign joins are suggested together.
_SYNONYMS = {
    "r interest interestrate riskfree riskfreerate mu": "rate",
    "s s0 f f0 x0 forward price underlying": "spot r0 start",
    "t expiry expiration time tau horizon": "maturity",
    "k exerciseprice": "strike",
    "q d div dividends yield": "dividend",
    "vol volatility alpha sigma0": "sigma vol",
    "sigma nu eta epsilon volofvol volvol xi": "xi volvol vol sigma",
    "variance var v": "v0",
    "corr correlation rho": "rho correlation",
    "tolerance accuracy eps": "tol",
    "n nsteps timesteps": "steps",
    "paths npaths": "samples",
    "dates": "exercises monitoring fixings",
    "barrier level h b": "lower+upper",
    "equation sde": "equations",
    "parameters": "params",
    "function formula": "expression",
    "european vanilla europeanoption option": "Call+Put",
    "europeancall": "Call",
    "europeanput": "Put",
    "asian": "AsianCall+AsianPut",
    "binary": "Digital",
    "bs gbm lognormal blackscholesmerton": "BlackScholes",
    "qmc": "Sobol",
    "mc": "MonteCarlo",
}
# From these sizes on, a parameter is likelier to be in per cent than to be meant.
_PER_CENT: dict[str, float] = {
    "rate": 1,
    "dividend": 1,
    "r0": 1,
    "sigma": 4,
    "v0": 4,
    "theta": 4,
    "vol": 4,
    "xi": 15,
    "volvol": 15,
}


def suggest(word: str, valid: Iterable[str]) -> str:
    names = list(valid)
    word = canonical(word[:60])
    for theirs, ours in _SYNONYMS.items():
        if plain(word) not in theirs.split():
            continue
        for candidate in ours.split():
            meant = candidate.split("+")
            if meant[0] in names:
                return f"Did you mean {' or '.join(map(repr, meant))}? Valid: {', '.join(names)}."
    return checks.suggest(word, names)


def warn_of_per_cent(model: Data, source: str) -> None:
    """No market has a rate of 100% or a volatility of 400%, but per cent are often typed."""
    # The units of a user's own equation are the user's.
    if isinstance(model, cb.SDE) and not isinstance(model, cb.CEV):
        return
    for name, limit in _PER_CENT.items():
        given = getattr(model, name, None)
        if given is None or (callable(given) and not isinstance(given, cb.Piecewise)):
            continue
        largest = np.max(np.abs(values_of(given)))
        # With an elasticity under 1, a volatility has the spot's units.
        if name in ("sigma", "vol", "theta") and hasattr(model, "beta"):
            units = max(np.max(np.abs(model.spot) ** (1 - model.beta)), 1)
            # The tiny term guards against a scale of zero.
            scale = np.min(values_of(model.scale)) + 1e-100 if hasattr(model, "scale") else 1
            limit *= units / scale
        if largest >= limit:
            warnings.warn(
                f"{source}: model.{name} is {largest:g}, which looks like per cent but is read as "
                f"{100 * largest:g}%. For {largest:g}%, write {largest / 100:g}.",
                stacklevel=2,
            )
