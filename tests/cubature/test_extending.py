"""Subclasses made of public names alone, in every call."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

import cubature as cb

BS, CALL = cb.BlackScholes(1.0, 0.3), cb.Call(1.05)
BS_CALL = norm.cdf(0.15 - np.log(1.05) / 0.3) - 1.05 * norm.cdf(-0.15 - np.log(1.05) / 0.3)


class Vasicek(cb.AbstractModel):
    x0: float
    kappa: float
    sigma: float
    rate: float = 0.0

    def start(self):
        return jnp.array([self.x0])

    def drift(self, t, x):
        return -self.kappa * x

    def diffusion(self, t, x):
        return jnp.array([[self.sigma]])


class Power(cb.AbstractPayoff):
    exponent: int
    scale: float

    def __call__(self, x):
        return self.scale * x[0] ** self.exponent


class Trinomial(cb.AbstractScheme):
    """No normals at all: one choice of three."""

    order = 2

    def normals(self, fields):
        return 0

    def choices(self, fields):
        return [(1 / 6, 2 / 3, 1 / 6)]

    def step(self, fields, t, h, y, noise):
        dw = jnp.sqrt(3 * h) * (noise.choices[0] - 1)[None]
        y = fields.diffuse(t + h / 2, fields.drift(t, y, h / 2), dw)
        return fields.drift(t + h / 2, y, h / 2)


@dataclasses.dataclass
class Halton(cb.AbstractMethod):
    samples: int

    def integrate(self, f):
        def replicate(seed):
            u = qmc.Halton(f.normals + f.uniforms, rng=seed).random(self.samples)
            return f(norm.ppf(u[:, : f.normals]), u[:, f.normals :]).mean(axis=0)

        return [replicate(seed) for seed in range(8)]


def second_moment(x0, kappa, sigma):
    return x0**2 * np.exp(-2 * kappa) - sigma**2 * np.expm1(-2 * kappa) / (2 * kappa)


def test_a_model_and_a_payoff_have_greeks_by_their_fields(compilations):
    found = cb.greeks(Vasicek(1, 0.5, 0.3, 0.1), Power(2, 3.0), 1.0)
    assert set(found) == {"x0", "kappa", "sigma", "rate", "maturity", "scale", ("x0", "x0")}
    price = 3 * np.exp(-0.1) * second_moment(1, 0.5, 0.3)
    by_kappa = (second_moment(1, 0.50001, 0.3) - second_moment(1, 0.49999, 0.3)) / 2e-5
    expected = {"scale": price / 3, "rate": -price, "kappa": 3 * np.exp(-0.1) * by_kappa}
    for name, value in (expected | {("x0", "x0"): 6 * np.exp(-1.1)}).items():
        assert abs(found[name] - value) <= found.error[name] + 1e-9
    cb.expectation(Vasicek(1, 0.5, 0.3), Power(2, 3.0), 1.0, steps=2)
    compilations.clear()
    cb.expectation(Vasicek(2, 0.6, 0.4), Power(2, 4.0), 1.0, steps=2)
    assert not compilations


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(cb.Sobol(2**14), marks=pytest.mark.slow),
        pytest.param(cb.Recombination(), marks=pytest.mark.slow),
        Halton(1024),
    ],
    ids=repr,
)
def test_every_method_serves_a_schemes_own_noise(method):
    given = Vasicek(1, 0.5, 0.3), Power(2, 1.0), 1.0
    exact = cb.expectation(*given, steps=4).value
    assert cb.expectation(*given, steps=4, scheme=Trinomial()).value == pytest.approx(exact, 1e-13)
    found = cb.expectation(*given, steps=4, scheme=Trinomial(), method=method)
    assert abs(found.value - exact) <= 4 * found.stderr + 1e-12 < 5e-3


def test_a_method_prices_and_differentiates():
    found = cb.greeks(BS, lambda x: x[0] ** 2, 1.0, wrt=["spot"], method=Halton(4096), tol=1e-2)
    assert abs(found.price - np.exp(0.09)) <= found.error.price
    assert abs(found.delta - 2 * np.exp(0.09)) <= found.error.delta
    assert found.stderr.delta > 0


def test_a_method_that_cannot_measure_itself_is_checked():
    class Centre(cb.AbstractMethod):
        def integrate(self, f):
            return f(np.zeros((1, f.normals)))[0]

    with pytest.warns(UserWarning, match=r"not converged.*Centre\(\)"):
        result = cb.price(BS, lambda x: x[0] ** 2, 1.0, method=Centre())
    assert abs(result.value - np.exp(0.09)) <= result.error


class Scaled(cb.Euler):
    """No dataclass, so its parent's equality would not see `factor`."""

    def __init__(self, factor):
        object.__setattr__(self, "factor", factor)

    def step(self, fields, t, h, y, noise):
        return super().step(fields, t, h * self.factor, y, noise)


class Renamed(cb.NinomiyaVictoir):
    pass


def test_subclasses_have_their_own_code_and_names(tmp_path):
    table = cb.compare(
        Vasicek(1, 0.5, 0.3),
        Power(1, 1.0),
        1.0,
        steps=1,
        schemes=[Scaled(1.0), Scaled(0.5), Renamed()],
        methods=cb.Tree(),
        save=tmp_path / "c.json",
    )
    assert [row.scheme for row in table.rows] == [
        "Scaled(factor=1.0)",
        "Scaled(factor=0.5)",
        "Renamed",
    ]
    assert [row.value for row in table.rows[:2]] == pytest.approx([0.5, 0.75])
    assert cb.Comparison.load(tmp_path / "c.json").inputs["model"]["kappa"] == 0.5


@pytest.mark.slow
def test_a_built_in_with_another_equation_loses_its_closed_forms():
    class Growing(cb.BlackScholes):
        def drift(self, t, x):
            return 0.1 * x

    class Capped(cb.Call):
        def __call__(self, x):
            return jnp.clip(x[0] - self.strike, 0, 1e9)

    mean = cb.expectation(Growing(1.0, 0.3), lambda x: x[0], 1.0, steps=8)
    assert mean.value == pytest.approx(np.exp(0.1), abs=1e-4)
    assert cb.price(BS, Capped(1.05), 1.0).value == pytest.approx(BS_CALL, abs=1e-10)


def test_a_payoff_with_an_average_and_declared_kinks():
    class Asian(cb.AbstractPayoff):
        strike: float
        fixings = 2

        def integrand(self, x):
            return x[0]

        def __call__(self, x, a):
            return jnp.maximum(a - self.strike, 0)

        def kinks(self, x, a):
            return a - self.strike

    own, built_in = (
        cb.expectation(BS, payoff, 1.0, steps=2, smooth=True).value
        for payoff in (Asian(1.0), cb.AsianCall(1.0, fixings=2))
    )
    assert own == pytest.approx(built_in, abs=1e-10)


def subclass(base, **members):
    return type("Mine", (base,), members)


@pytest.mark.parametrize(
    ("base", "missing"),
    [
        (cb.AbstractModel, "diffusion"),
        (cb.AbstractScheme, "step"),
        (cb.AbstractPayoff, "__call__"),
        (cb.AbstractMethod, "integrate"),
    ],
)
def test_a_missing_member_is_named(base, missing):
    with pytest.raises(TypeError, match=missing):
        subclass(base)()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"model": subclass(Vasicek, drift=lambda s, t, x: jnp.ones(3))(1, 1, 1)},
            r"drift\(t, x\).*\(3,\)",
        ),
        (
            {"scheme": subclass(Trinomial, step=lambda s, f, t, h, y, n: y[0])()},
            r"Mine.step returned",
        ),
        ({"scheme": subclass(Trinomial, choices=lambda s, f: [(0.5, 0.6)])()}, "add up to 1"),
        ({"scheme": subclass(Trinomial, order=0.5)()}, "Mine.order is 0.5"),
        ({"method": subclass(Halton, integrate=lambda s, f: f(np.zeros((2, 9))))(1)}, "f.normals"),
        ({"method": subclass(Halton, integrate=lambda s, f: 0.0)(1)}, "integrate returned shape"),
    ],
)
def test_a_wrong_shape_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        cb.expectation(**{"model": BS, "payoff": CALL, "maturity": 1.0, "steps": 1, **keywords})
