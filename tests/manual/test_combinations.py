"""The manual's table of what works together, for every combination of the public classes.

Here each is only accepted or refused; `test_pairs.py` computes numbers.
"""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import cubature as cb
from cubature._methods import tree
from cubature._methods.lattice import method as lattice
from cubature._methods.paths import execution
from cubature._methods.recombination import forward

BEYOND, NO_GAMMA = "`Heston` or `CIR` with ξ² > 4κθ", "The SABR family, where no γ exists"
MODELS = [  # with the row that each needs besides that of its dimensions
    *((cb.BlackScholes(np.ones(n), 0.2), None) for n in (1, 3, 4, 5, 6)),
    (cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5), None),
    (cb.Heston(1, 0.04, 0.5, 0.04, 1, -0.5), BEYOND),
    (cb.CIR(0.04, 1.5, 0.05, 0.2), None),
    (cb.CIR(0.04, 0.5, 0.05, 1), BEYOND),
    (cb.SABR(1, 0.3, 0.9, 0.4, -0.7), None),
    (cb.SABR(1, 0.3, 0.9, 0.4, -1), NO_GAMMA),
    (cb.GeneralizedSABR(1, 0.2, 1, 0.5, -0.7, 2, 0.3, 0.5), None),
    (cb.GeneralizedSABR(1, 0.2, 1, 0, -0.7, 2, 0.3, 0.5), NO_GAMMA),
    (cb.MultiSABR(np.ones(2), 0.3, 0.8, 0.4, 0.2, 0.5, 0.3, 0.7), None),
    (cb.CEV(1, 0.3, 0.5), None),
    (cb.LocalVol(1, lambda t, s: 0.2 + 0 * s), None),
    (cb.SDE(1.0, lambda t, x, p: x - x**3, 1.0), None),
]
SCHEMES = [
    cb.Euler(),
    cb.NinomiyaVictoir(),
    cb.Strang(),
    cb.NinomiyaNinomiya(),
    cb.Fujiwara(),
    cb.Girsanov(),
    cb.LyonsVictoir(),
]
# So small that no limit of size is met. The samplers share the last column.
METHODS = [
    cb.Tree(2),
    cb.Recombination(points=2),
    cb.Lattice(10, points=2),
    cb.Sobol(16),
    cb.MonteCarlo(16),
    cb.TreeSampling(16),
]
AVERAGED = [cb.AsianCall(1), cb.AsianPut(1), cb.PathPayoff(lambda x, a: a, lambda x: x[0])]
PAYOFFS = [
    *(kind(1) for kind in (cb.Call, cb.Put, cb.Digital, cb.BasketCall, cb.MaxCall)),
    *AVERAGED,
    cb.ZeroCouponBond(),
    cb.Payoff(lambda x: x[0] ** 2),
    cb.PathFunction(lambda x: x[-1, 0], 2),
    cb.Bermudan(cb.Put(1), 2),
    cb.American(cb.Put(1)),
    cb.Barrier(cb.Call(1), upper=2),
    cb.Running(cb.Call(1), 1),
    cb.BSDE(cb.Call(1), "-Y", discount=True),
]


# The manual lists what each of these serves, and their own tests check it.
APART = {cb.Kolmogorov, cb.MeanField, cb.Regression}


class Started(BaseException):
    """Every check has passed, and the computation would begin."""


def rows():
    text = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    lines = re.findall(
        r"^\| (.*) \|$", text.split("## What works together")[1].split("##")[0], re.M
    )
    return [line.split(" | ") for line in lines[1:]]


def fits(row, dimensions, special, *choices):
    most = re.fullmatch(r"Up to (\d) dimensions", row[0])
    model = dimensions <= int(most[1]) if most else row[0] in ("Any", special)
    pairs = zip(row[1:3], choices, strict=True)
    return model and all(cell == "Any" or f"`{type(c).__name__}`" in cell for cell, c in pairs)


def test_every_public_class_takes_part():
    bases = cb.AbstractModel, cb.AbstractScheme, cb.AbstractMethod, cb.AbstractPayoff
    classes = {c for c in (getattr(cb, name) for name in cb.__all__) if isinstance(c, type)}
    tried = {type(each) for each in (*(m for m, _ in MODELS), *SCHEMES, *METHODS, *PAYOFFS)}
    assert {c for c in classes if issubclass(c, bases)} - set(bases) == tried | APART


@pytest.mark.parametrize(
    ("model", "special"),
    [
        pytest.param(m, s, marks=[pytest.mark.slow] * isinstance(m, cb.SDE), id=type(m).__name__)
        for m, s in MODELS
    ],
)
def test_what_is_refused(model, special, monkeypatch):
    def start(*arguments, **keywords):
        raise Started

    for name in ("fused", "from_host"):
        monkeypatch.setattr(execution, name, start)
    monkeypatch.setattr(tree, "_fused_induction", start)
    monkeypatch.setattr(lattice._Run, "prepared", start)
    monkeypatch.setattr(forward, "_root", start)
    table = rows()
    for scheme, payoff in product(SCHEMES, PAYOFFS):
        dimensions = len(model.names) + any(payoff is each for each in AVERAGED)
        row = next(row for row in table if fits(row, dimensions, special, scheme, payoff))
        for method, promised in zip(METHODS, row[3:] + row[-1:] * 2, strict=True):
            with pytest.raises((Started, ValueError)) as raised:
                cb.expectation(model, payoff, 1.0, steps=2, scheme=scheme, method=method)
            found = "yes" if raised.type is Started else "no"
            assert found == promised, (scheme, payoff, method, raised.value)
            assert found == "yes" or re.search(r"[Uu]se [A-Z]\w+\(", str(raised.value))
