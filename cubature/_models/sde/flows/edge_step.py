"""The step that paths take near an edge g = 0, where a scheme's own would cross it.

Where a noise dies like the root of g, the Stratonovich drift pushes across the edge. The Itô form
has no such push, so this step splits that instead:

1. Half a step of the Itô drift.
2. The noises, turned so that one alone moves g. That one takes the law of a square-root diffusion
   with the same mean and variance, which stays positive. The others follow as martingales, and read
   g halfway through its move.
3. Half a step of the drift.

The noise may borrow the room that the second half of the drift will give back. Several edges get a
noise each, the nearest first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cubature._core import adaptive
from cubature._core.noise import Noise, gauss_hermite
from cubature._core.special import power, root
from cubature._core.types import Numbers, Scalar
from cubature._models.sde.boundaries import edges as on_edges
from cubature._models.sde.boundaries.edges import Edge, Located, Locator
from cubature._models.transition import MAX_NODES, MOST_PSI, Transition

# Within this many of a step's deviations from an edge, the flows might cross it. Beyond, a path in
# 30,000 would, which leaves an error under a millionth.
LAYER = 4.0
# A step leaves this share of the distance to a pole, where the coefficients cannot be read.
_KEPT_FROM_POLE = 0.25
# A Brownian motion that starts r deviations from where it is stopped has this times r of its
# variance, for a small r.
_SURVIVING = 4 / np.sqrt(2 * np.pi)
# A path that is left less than this share of its distance has landed on the edge, but for rounding.
_LANDED = 1e-9
# Under this variance over its squared mean, a law is as good as normal.
_LEAST_PSI = 1e-12
# With this share of its variance, as at a correlation of 0.99, a spot's own noises smooth a kink.
_FREE = 0.02
_TINY = 1e-300

Paths: TypeAlias = Float[Array, "n paths"]


class Layer(NamedTuple):
    """How each path stands to each edge. The fields are those of `Beside` and `Verdict`."""

    is_near: Bool[Array, "edges paths"]
    holds: Bool[Array, "edges paths"]
    keeps: Bool[Array, "edges paths"]
    exponent: Float[Array, "edges paths"]
    drift: Float[Array, "edges n paths"]
    follows: Bool[Array, "edges n paths"]


class _Turned(NamedTuple):
    """Orthonormal directions of the noise, of which the first move an edge each."""

    directions: Float[Array, "d d paths"]
    # The normals along them.
    z: Float[Array, "d paths"]
    # The edge that each direction moves, or -1.
    edge: Int[Array, "d paths"]


class _Shaken(NamedTuple):
    """Paths after some of the noises. Later ones read the coefficients at x + `back`."""

    x: Paths
    back: Paths
    ratio: Float[Array, " paths"]
    landed: Bool[Array, "edges paths"]


def _norm(vectors: Array, axis: int) -> Array:
    return root((vectors**2).sum(axis=axis))


def _picked(values: Numbers, index: Int[Array, " paths"]) -> Array:
    """Each path's own row of the values."""
    shape = (len(values), *(1,) * (values.ndim - 1))
    chosen = np.arange(len(values)).reshape(shape) == index.reshape(*(1,) * (values.ndim - 1), -1)
    if values.dtype == bool:
        return (chosen & values).any(axis=0)
    return jnp.where(chosen, values, 0).sum(axis=0)


def _rule(law: Transition, keeps: Array, nodes: int) -> tuple[Array, Array]:
    """Gauss's rule for a law of mean 1, or Radau's with a node on an edge that keeps its paths."""
    deviations, weights = law.gauss_rule(nodes)
    # Radau's other nodes are Gauss's for the law that is weighted by the distance.
    weighted = Transition(2 * law.half_span, jnp.ones_like(law.mean), law.half_span, 1.0)
    inner, inner_weights = weighted.gauss_rule(nodes - 1)
    inner = weighted.mean + inner
    inner_weights = inner_weights / inner
    atom = 1 - inner_weights.sum(axis=0, keepdims=True)
    radau = jnp.concatenate([jnp.zeros_like(atom), inner]) - 1
    return (
        jnp.where(keeps[None], radau, deviations),
        jnp.where(keeps[None], jnp.concatenate([atom, inner_weights]), weights),
    )


def _classes(count: int, nodes: int) -> Int[np.ndarray, " count"]:
    """Which node of an edge's rule stands in for each of a Gauss-Hermite rule's."""
    return np.arange(count) * nodes // count


class _Drawn(NamedTuple):
    """For a law of mean 1: a deviation from it, that deviation's variance, and a weight's ratio."""

    deviation: Float[Array, " paths"]
    variance: Float[Array, " paths"]
    ratio: Float[Array, " paths"]


def _by_polynomial(law: Transition, z: Array) -> _Drawn:
    deviation, variance = law.from_quadratic(z[None])
    return _Drawn(deviation[0], variance[0], jnp.ones_like(z))


def _drawn(
    law: Transition, keeps: Array, z: Array, counts: Sequence[int] | None, turn: Array
) -> _Drawn:
    """What the normal of this turn stands for. `counts` is as in `Noise`."""
    if counts is None:
        return _Drawn(law.from_normal(z[None])[0], law.psi[0], jnp.ones_like(z))
    nodes = min(*counts, MAX_NODES) if counts else 0
    if nodes < 2:
        return _by_polynomial(law, z)

    # For each normal: where its nodes pass from one class to the next, and each class's weight.
    borders = []
    masses = []
    for count in counts:
        rule = gauss_hermite(count)
        classes = _classes(count, nodes)
        middles = (rule.nodes[1:] + rule.nodes[:-1]) / 2
        borders.append(middles[np.diff(classes) > 0])
        masses.append(np.bincount(classes, rule.weights))
    own = jnp.minimum(turn, len(counts) - 1)
    node = jnp.count_nonzero(jnp.asarray(np.array(borders))[own][:, None] < z[None], axis=0)
    deviations, weights = _rule(law, keeps, nodes)
    ratios = weights / jnp.asarray(np.array(masses))[own][:, None]
    return _Drawn(_picked(deviations, node), law.psi[0], _picked(ratios, node))


class EdgeStep:
    """One step from the time t, of the length h, for an equation with these watched edges.

    `drift` and `diffusion` are Itô's at a time and at many states, and `drifted` follows that drift
    from a time for half of the step. `reflects` and `absorbs` are as in `verdict`, for each edge.
    """

    def __init__(
        self,
        edges: Sequence[Edge],
        locator: Locator,
        drift: Callable[[Scalar, Paths], Paths],
        diffusion: Callable[[Scalar, Paths], Float[Array, "n d paths"]],
        drifted: Callable[[Scalar, Paths], Paths],
        reflects: Sequence[bool],
        absorbs: Sequence[bool],
        t: Scalar,
        h: Scalar,
    ) -> None:
        self.edges = edges
        self.locator = locator
        self.drift = drift
        self.diffusion = jax.jit(partial(diffusion, t + h / 2))
        self.drifted = drifted
        self.reflects = reflects
        self.absorbs = absorbs
        self.t = t
        self.h = h
        self.is_pole = np.array([edge.is_pole for edge in edges])[:, None]

    def _located(self, t: Scalar, x: Paths) -> Located:
        each = [self.locator.located(edge, t, x) for edge in self.edges]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *each)

    def _loadings(self, located: Located, x: Paths) -> Float[Array, "edges d paths"]:
        """What each Brownian motion adds to each distance, in one deviation of the step."""
        return jnp.sqrt(self.h) * (located.normal[:, :, None] * self.diffusion(x)[None]).sum(axis=1)

    # These decide which paths take the step.

    def layer(self, x: Paths) -> Layer:
        """It depends only on the state before the step, so the choice brings no bias."""
        middle = self.t + self.h / 2
        located = self._located(self.t, x)
        loadings = self._loadings(located, x)
        reach = LAYER * _norm(loadings, axis=1)

        def coefficients(x: Numbers) -> tuple[Paths, Array]:
            x = jnp.asarray(x)
            return self.drift(middle, x), self.diffusion(x)

        def judged() -> Layer:
            feet = [self.locator.foot(edge, middle, x) for edge in self.edges]
            feet_by_edge = jax.tree.map(lambda *parts: jnp.stack(parts), *feet)
            found = jax.lax.map(partial(on_edges.beside, jnp, coefficients), feet_by_edge)
            verdicts = [
                on_edges.verdict(edge, jax.tree.map(lambda a, k=k: a[k], found), *flags)
                for k, (edge, *flags) in enumerate(
                    zip(self.edges, self.reflects, self.absorbs, strict=True)
                )
            ]
            holds, defeats_flows, keeps = map(jnp.stack, zip(*verdicts, strict=True))
            # A noise that changes its sign on the way has a zero which no path passes.
            is_open = ((loadings * found.loading).sum(axis=1) >= 0) & feet_by_edge.exists
            is_near = defeats_flows & is_open & (located.distance <= found.exponent * reach)
            drift = jnp.where((holds & is_open)[:, None], found.drift, 0.0)
            return Layer(is_near, holds & is_open, keeps, found.exponent, drift, found.follows)

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(judged))
        layer = jax.lax.cond(adaptive.anywhere(located.distance <= reach), judged, lambda: blank)
        return layer._replace(exponent=jax.lax.stop_gradient(layer.exponent))

    def odds(self, x: Paths, points: int) -> Float[Array, "points paths"]:
        """Those of the first normal's nodes. They only guide a sampler, so Euler's step will do."""
        normal = gauss_hermite(points).weights[:, None]
        nodes = min(points, MAX_NODES)
        layer = self.layer(x)
        x = x + self.h / 2 * self.drift(self.t, x)
        located = self._located(self.t + self.h / 2, x)
        loadings = self._loadings(located, x)
        edge = self._nearest(layer, located, loadings)
        deviation = _picked(_norm(loadings, axis=1), edge)
        law, _ = self._law(layer, located, located.distance, edge, deviation)
        _, weights = _rule(law, _picked(layer.keeps, edge), nodes)
        classes = _classes(points, nodes)
        within_class = normal / np.bincount(classes, normal[:, 0])[classes, None]
        is_reshaped = layer.is_near.any(axis=0) & (edge >= 0)
        return jnp.where(is_reshaped[None], weights[classes] * within_class, normal)

    # These take it.

    def __call__(self, layer: Layer, x: Paths, noise: Noise) -> tuple[Paths, Array]:
        """The state after the step, and the ratio on each path's weight."""
        stays = layer.keeps & (self._located(self.t, x).distance <= 0)

        def half(now: _Shaken, number: Array) -> tuple[_Shaken, None]:
            now = now._replace(x=self._drifted(layer, self.t + number * self.h / 2, now.x))
            shaken = partial(self._shaken, layer, noise)
            return jax.lax.cond(number == 0, shaken, lambda now: now, now), None

        first = _Shaken(x, jnp.zeros_like(x), jnp.ones(x.shape[1]), stays)
        last, _ = jax.lax.scan(half, first, jnp.arange(2))
        x = last.x
        for edge, landed in zip(self.edges, last.landed, strict=True):
            there = self.locator.located(edge, self.t + self.h, x)
            x = x - jnp.where(landed, there.distance, 0.0)[None] * there.per_unit()
        return x, last.ratio

    def _drifted(self, layer: Layer, t: Scalar, x: Paths) -> Paths:
        """Half a step of the drift, which is extended linearly where the noise has borrowed."""
        on_edge = x
        for k, edge in enumerate(self.edges):
            there = self.locator.located(edge, t, on_edge)
            # Far beyond an edge that can be crossed, the equation's own drift holds.
            push = (there.normal * layer.drift[k]).sum(axis=0) + there.speed
            is_borrowed = (-there.distance <= push * self.h) | edge.is_bound
            is_beyond = layer.holds[k] & is_borrowed & (there.distance < 0)
            on_edge = on_edge - jnp.where(is_beyond, there.distance, 0.0)[None] * there.per_unit()
        both = self.drifted(t, jnp.concatenate([on_edge, 2 * on_edge - x], axis=1))
        from_edge, from_mirror = jnp.split(both, 2, axis=1)
        return 2 * from_edge - from_mirror

    def _nearest(self, layer: Layer, located: Located, loadings: Array) -> Int[Array, " paths"]:
        """The edge that these loadings would cross most easily, or -1 if they reach none."""
        reach = LAYER * layer.exponent * _norm(loadings, axis=1)
        is_within = layer.holds & (located.distance > 0) & (located.distance < reach)
        share = jnp.where(is_within, located.distance / (reach + _TINY), np.inf)
        return jnp.where(is_within.any(axis=0), share.argmin(axis=0), -1)

    def _turned(self, layer: Layer, located: Located, x: Paths, noise: Noise) -> _Turned:
        """Householder's reflections, with the nearest edge as each one's pivot."""
        loadings = self._loadings(located, x)
        noises = loadings.shape[1]
        each = np.arange(noises)[:, None]
        z = jnp.broadcast_to(noise.z[:noises], (noises, x.shape[1]))
        # The nodes of a product rule must stay nodes. Any other normals turn with the noises.
        turns_normals = not noise.counts and noise.others is None
        if noise.others is not None:
            z = z[::-1]

        Carry = tuple[Array, Array, Array]

        def pivot(carry: Carry, k: Array) -> tuple[Carry, Array]:
            directions, z, loadings = carry
            left = jnp.where((each >= k)[None], loadings, 0.0)
            edge = self._nearest(layer, located, left)
            wanted = _picked(left, edge)
            wanted = wanted / jnp.where(edge < 0, 1.0, _norm(wanted, axis=0))[None]
            sign = jnp.where(_picked(wanted, k) < 0, -1.0, 1.0)[None]
            mirror = wanted + jnp.where(each == k, sign, 0.0)
            mirror = mirror / _norm(mirror, axis=0)[None]
            # The reflection takes direction k to -sign times the wanted one.
            flip = jnp.where(each == k, -sign, 1.0)

            def reflected(rows: Array) -> Array:
                along = (rows * mirror[None]).sum(axis=1, keepdims=True)
                return flip[None] * (rows - 2 * along * mirror[None])

            z = reflected(z[None])[0] if turns_normals else z
            return (reflected(directions), z, reflected(loadings)), edge

        identity = jnp.broadcast_to(np.eye(noises)[:, :, None], (noises, noises, x.shape[1]))
        pivots = min(len(self.edges), noises)
        (directions, z, _), edge = jax.lax.scan(pivot, (identity, z, loadings), jnp.arange(pivots))
        edge = jnp.pad(edge, ((0, noises - pivots), (0, 0)), constant_values=-1)
        return _Turned(directions.swapaxes(0, 1), z, edge)

    def _law(
        self, layer: Layer, located: Located, distances: Numbers, edge: Array, deviation: Array
    ) -> tuple[Transition, Array]:
        """The law of the distance that is left after an edge's noise, in units of its mean."""
        push = (located.normal * layer.drift).sum(axis=1) + located.speed
        room = jnp.clip(push * self.h / 2, 0.0, jnp.maximum(distances, 0.0))
        room = jnp.where(self.is_pole, -_KEPT_FROM_POLE * distances, room)
        room = _picked(jnp.where(layer.keeps, 0.0, room), edge)
        distance = _picked(distances, edge)
        mean = jnp.where(distance > 0, distance + room, 0.0)

        # A noise that dies more slowly than a root is stopped before it has had its whole variance.
        exponent = jnp.maximum(_picked(jnp.where(self.is_pole, 0.5, layer.exponent), edge), 0.5)
        is_open = (mean > 0) & (deviation > 0)
        deviations = (
            jnp.where(is_open, distance, 1.0) / jnp.where(is_open, deviation, 1.0) / exponent
        )
        surviving = power(jnp.tanh(_SURVIVING * deviations), 2 - 1 / exponent)
        safe_mean = jnp.where(is_open, mean, 1.0)
        relative = jnp.minimum(deviation, MOST_PSI**0.5 * safe_mean) / safe_mean
        psi = jnp.maximum(surviving * relative**2, _LEAST_PSI)
        inflow = jnp.clip(2 * room / safe_mean, _LEAST_PSI, 1.0)[None]
        law = Transition(inflow, 1 - inflow, psi[None] / (2 - inflow), 1.0)
        return law, jnp.where(is_open, mean, 0.0)

    def _drawing(
        self, noise: Noise, turned: _Turned, x: Paths
    ) -> Callable[[Transition, Array, Array, Array], _Drawn]:
        """How an edge's turn reads its normal.

        Smoothing varies z along a line, while the `others` stand still. If the noises that move no
        edge move the spot, the edges take the last of the others, and the line avoids them.
        """
        noises = len(turned.z)
        counts = noise.counts and noise.counts[:noises]
        if noise.others is None:
            return lambda law, keeps, z, turn: _drawn(law, keeps, z, counts, turn)
        still = jnp.broadcast_to(noise.others[:noises][::-1], turned.z.shape)
        of_spot = (turned.directions * self.diffusion(x)[:1]).sum(axis=1) ** 2
        is_free = jnp.where(turned.edge < 0, of_spot, 0.0).sum(axis=0) > _FREE * of_spot.sum(axis=0)

        def draw(law: Transition, keeps: Array, z: Array, turn: Array) -> _Drawn:
            aside = _drawn(law, keeps, still[turn], counts and counts[:0:-1], turn)
            return jax.tree.map(partial(jnp.where, is_free), aside, _by_polynomial(law, z))

        return draw

    def _shaken(self, layer: Layer, noise: Noise, first: _Shaken) -> _Shaken:
        """The noises, one after another."""
        located = self._located(self.t + self.h / 2, first.x)
        turned = self._turned(layer, located, first.x, noise)
        noises = len(turned.z)
        draw = self._drawing(noise, turned, first.x)
        # Those that move no edge go backwards on every other step, which cancels their commutators.
        is_odd = jnp.round(self.t / self.h) % 2 == 1
        with_edge = jnp.count_nonzero(turned.edge >= 0, axis=0)

        def take_turn(now: _Shaken, turn: Array) -> tuple[_Shaken, None]:
            k = jnp.where(is_odd & (turn >= with_edge), noises - 1 - turn + with_edge, turn)
            direction, z, edge = (_picked(part, k) for part in turned)

            def shock(x: Paths) -> Paths:
                along = jnp.tile(direction, x.shape[1] // direction.shape[1])
                return jnp.sqrt(self.h) * (self.diffusion(x) * along[None]).sum(axis=1)

            x = now.x + now.back
            here = shock(x)
            above, below = jnp.split(
                shock(jnp.concatenate([x + here, x - here], axis=1)), 2, axis=1
            )
            # This is Platen's step for a martingale, of weak order 2.
            plain = (above + below + 2 * here) / 4 * z[None] + (above - below) / 4 * (z**2 - 1)[
                None
            ]

            normal = _picked(located.normal, edge)
            distances = located.distance + (located.normal * (now.x - first.x)[None]).sum(axis=1)
            deviation = (normal * here).sum(axis=0)
            law, mean = self._law(layer, located, distances, edge, deviation)
            keeps = _picked(layer.keeps, edge)
            share, variance, ratio = draw(law, keeps, z, turn)
            moves_edge = mean > 0
            change = mean * share

            # The state moves along here / deviation for the time `change`. That direction itself
            # changes on the way, which Itô's formula counts.
            deviation = jnp.where(moves_edge, deviation, 1.0)
            later = (normal * above).sum(axis=0)
            is_curved = _picked(layer.follows, edge) & (later > 0)[None]
            later = jnp.where(later > 0, later, 1.0)
            slope = here / deviation[None]
            bend = jnp.where(is_curved, (above / later[None] - slope) / deviation[None], 0.0)
            gained = (later**2 - deviation**2) / deviation / 2 * change
            squared = change**2 - mean**2 * variance - gained
            along_edge = slope * change[None] + bend / 2 * squared[None]

            is_this = np.arange(len(self.edges))[:, None] == edge[None]
            return _Shaken(
                x=now.x + jnp.where(moves_edge[None], along_edge, plain),
                back=now.back - _picked(located.per_unit(), edge) * change[None] / 2,
                ratio=now.ratio * jnp.where(moves_edge, ratio, 1.0),
                landed=now.landed | (is_this & (moves_edge & keeps & (share + 1 < _LANDED))[None]),
            ), None

        return jax.lax.scan(take_turn, first, jnp.arange(noises))[0]
