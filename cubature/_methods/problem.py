"""A model, a payoff and a scheme, joined into one step and one last step."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from cubature._core import checks
from cubature._core.noise import Noise, Rule
from cubature._methods import smoothing
from cubature._methods.grid import Grid, Leg
from cubature._models.base import Model, State, Traits
from cubature._payoffs.base import Claim, Roughness
from cubature._payoffs.custom import as_claim
from cubature._payoffs.dated import Bermudan
from cubature._schemes.base import Scheme
from trees._branching import Branching, node_count, widen
from trees._compile import apart

_LAST_POINTS = 7  # smoothing leaves ripples across the other normal, which fewer nodes would alias


class Problem(eqx.Module):
    """Its numbers are leaves, so changing one of them compiles nothing."""

    model: Model
    claim: Claim
    maturity: Any
    scheme: Scheme = eqx.field(static=True)
    traits: Traits = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    along_rate: bool = eqx.field(static=True)  # paths are discounted by the first coordinate
    discounted: bool = eqx.field(static=True)
    exercises: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Any, payoff: Any, maturity: Any, scheme: Any, smooth: Any, discounted: bool
    ) -> "Problem":
        checks.instance("model", model, Model, "BlackScholes(spot=1.0, sigma=0.2)")
        checks.instance("scheme", scheme, Scheme, "NinomiyaVictoir()")
        model, exercises = model.checked(), None
        traits = model.traits()
        scheme.check(model, traits)
        if isinstance(payoff, Bermudan):
            payoff, exercises = payoff.payoff, payoff.exercises
        claim = as_claim(payoff, model)
        if exercises and (claim.averages or claim.is_bond):
            raise ValueError(f"Bermudan's payoff is {payoff!r}; pass a payoff of the state alone.")
        return cls(
            model,
            claim,
            checks.number("maturity", maturity, checks.POSITIVE),
            scheme,
            traits,
            checks.flag("smooth", smooth) and claim.roughness < Roughness.SMOOTH,
            model.bond_rate if claim.is_bond else discounted and model.random_rate,
            discounted or claim.is_bond,
            None if exercises == 1 else exercises,
        )

    @property
    def dates(self) -> int | None:
        return self.exercises or self.claim.dates

    @property
    def dim(self) -> int:
        return len(self.model.names) + self.claim.averages

    @property
    def last_scheme(self) -> Scheme:
        return self.scheme.for_smoothing() if self.smooth else self.scheme

    @property
    def axis(self) -> int | None:
        """The normal along which to smooth, if one serves every path."""
        return self.model.spot_noise if self.claim.on_spot else None

    def grid(self, steps: Any) -> Grid:
        return Grid.of(steps, self.maturity, self.dates)

    def rules(self, points: int | tuple[int, ...], sparse: bool = False) -> tuple[Rule, Rule]:
        """The branches of an ordinary step, and of the last."""
        d = self.model.noises
        counts = points if isinstance(points, tuple) else (points,) * d
        if len(counts) != d:
            raise ValueError(
                f"points is {points}; give one number, or one for each of the {d} normals."
            )
        rule = self.scheme.rule(self.traits, counts, sparse)
        if not self.smooth:
            return rule, rule
        sparse = d > 3 if self.last_scheme != self.scheme else sparse
        counts = tuple(max(n, _LAST_POINTS) for n in counts) if d == 2 else counts
        return rule, self.last_scheme.rule(self.traits, counts, sparse).skipping(self.axis or 0)


class Dynamics:
    """A problem's steps, on states made of the scheme's blocks and one of time averages."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.claim = problem, problem.claim
        self.chart = problem.scheme.chart(problem.model, problem.traits)

    def start(self) -> State:
        return (*self.chart.start(), *[jnp.zeros((self.claim.averages, 1))][: self.claim.averages])

    def split(self, state: State) -> tuple[State, Any]:
        return (state[:-1], state[-1]) if self.claim.averages else (state, None)

    def observe(self, state: State) -> tuple[Array, Any]:
        """The natural coordinates and the averages so far."""
        y, a = self.split(state)
        return self.chart.natural(y), a

    def advance(
        self, row: Array, state: State, noise: Noise, last: bool = False
    ) -> tuple[State, Any]:
        problem, leg, (y, a) = self.problem, Leg(*apart(row)), self.split(state)
        scheme, h = problem.last_scheme if last else problem.scheme, leg.length * problem.maturity
        moved, ratio = scheme.step(self.chart, leg.start * problem.maturity, h, y, noise)
        moved = apart(moved)
        before, after = self.chart.natural(y), self.chart.natural(moved)
        if problem.along_rate:
            ratio = ratio * jnp.exp(-h * (before[0] + after[0]) / 2)
        if a is not None:
            integrand = self.claim.integrand
            moved = (*moved, a + leg.before * integrand(before) + leg.after * integrand(after))
        return widen(moved, max(node_count(moved), noise.z.shape[1])), ratio

    def discount(self, fraction: Any) -> Any:
        """To time 0, or to maturity for an undiscounted expectation."""
        time = (fraction if self.problem.discounted else fraction - 1) * self.problem.maturity
        return jnp.exp(-self.problem.model.interest * time)

    def finish(self, row: Array, state: State, noise: Noise, turned: bool = False) -> Array:
        """The weighted payoff after the last step, (outputs, paths).

        `turned` says that z[0] is a placeholder, and the others span the remaining directions.
        """

        def outcome(z: Array) -> tuple[Array, Any, Any]:
            others = noise.z if self.problem.smooth and self.problem.axis == 0 else None
            moved, ratio = self.advance(
                row, state, replace(noise, z=apart(z), others=others), last=True
            )
            # A state that has blown up must not pass as a payoff of zero.
            poison = apart(sum(0 * row for block in moved for row in block))
            return *self.observe(moved), ratio + poison

        problem = self.problem
        if problem.smooth:
            z = widen(
                noise.z,
                max(node_count(state), noise.z.shape[1])
                if problem.axis is None
                else noise.z.shape[1],
            )
            steady = not (problem.along_rate or problem.scheme.reweights)
            exact = problem.traits.exact
            value = smoothing.integrate(self.claim, outcome, z, problem.axis, turned, steady, exact)
        else:
            x, a, ratio = outcome(noise.z)
            value = self.claim.value(x, a) * ratio[None]
        return value * self.discount(1.0)

    def gain(self, row: Array, state: State, held: Array) -> Array:
        """What exercise at the end of this step would add to the value of holding on."""
        leg = Leg(*row)
        taken = self.claim.intrinsic(*self.observe(state)) * self.discount(leg.start + leg.length)
        return jnp.where(leg.date > 0, taken - held, 0.0)

    def branching(self, rule: Rule, legs: Any = None) -> Branching:
        """Its levels index `legs`, or are rows themselves."""

        def row(level: Any) -> Array:
            return level if legs is None else legs[level]

        def odds(level: Any, state: State) -> Array | None:
            if rule.points is None or not self.problem.scheme.splits:
                return None
            h = Leg(*row(level)).length * self.problem.maturity
            return self.chart.odds(h, self.split(state)[0], rule.points)

        def branch(level: Any, state: State, choice: Array) -> tuple[State, Any]:
            return self.advance(row(level), state, rule.noise(choice))

        return Branching(rule.factors, branch, odds)

    def last_branching(self, rule: Rule) -> Branching:
        """Its level is the last row, and its children are the payoff's values."""

        def branch(row: Array, state: State, choice: Array) -> tuple[Array, Any]:
            return self.finish(row, state, rule.noise(choice), rule.skipped is not None), 1.0

        return Branching(rule.factors, branch)
