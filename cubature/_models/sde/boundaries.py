"""What kind of boundary each end of an equation's domain is.

Near a bound the noise is a power of the distance. Two readings close to it give that power, and
with the drift they give the dimension of the Bessel process that the coordinate resembles there.
Feller's test for that process then says whether the end is accessible, and whether it absorbs.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import frozen, is_traced
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._drift_trick.evaluation import GENTLE
from cubature._graph import search
from cubature._graph.expression import TIME, Expr, Variable, leaves_of
from cubature._graph.graph import Graph, Landscape, batches
from cubature._graph.values import Values
from cubature._models.piecewise import Piecewise
from cubature._models.sde.domain import INWARD, Domain
from cubature._models.sde.equation import Equation, at_time
from cubature._models.sde.flows import SdeFlows, drift_and_noises

# The coefficients are read at these shares of the maturity.
_TIMES = np.linspace(0.001, 0.999, 16)
# They are read at these relative distances from a bound, where rounding costs six digits at most.
_OFFSETS = np.array([1e-10, 1e-8])
# A quantity vanishes if it falls to this share between them, as a power over 0.05 does.
_VANISHES = 0.8
# Exponents are kept in this range. At the low end a power is as good as a logarithm.
_EXPONENTS = 0.01, 4.0
# A Bessel process of this dimension is as far from its boundary as any.
_FAR_DIMENSION = 4.0
# Coefficients are read no closer to a bound, where roots have no derivative. The first margin is
# for zero, as a share of the start, and the second is what rounding allows for another bound.
_MARGINS = 1e-30, 1e-11


class Instance(NamedTuple):
    """An equation with its numbers."""

    equation: Equation
    params: PyTree
    start: Numbers
    maturity: Scalar

    @classmethod
    def of(cls, flows: SdeFlows, maturity: Scalar) -> "Instance":
        numbers = flows.params, flows.x0, maturity
        return cls(flows.equation, *(frozen(numbers) or numbers))


class _Reading(NamedTuple):
    """What the coefficients say of one coordinate."""

    drift: Numbers  # Itô's
    noise: Numbers  # the size of its row of the diffusion
    columns: Numbers  # that of all the columns which move it


def _read(given: Instance, xp: ModuleType, at: Numbers) -> _Reading:
    """Where one coordinate is moved from the start to `at`. Results are [offset, time, end, i]."""
    nodes = drift_and_noises(given.equation, ito=True)
    pieces = jax.tree.leaves(given.params, lambda p: isinstance(p, Piecewise))
    is_timed = TIME in given.equation.structure.graph.reads
    is_timed |= any(isinstance(p, Piecewise) for p in pieces)
    t, at, i = xp.broadcast_arrays(
        (_TIMES if is_timed else _TIMES[:1])[:, None, None] * given.maturity,
        at,
        np.arange(len(given.start)),
    )
    parts = []
    for batch in batches(t.size, nodes):
        times, moved, own = (a.ravel()[batch] for a in (t, at, i))
        x: dict[Variable, Numbers] = {
            k: xp.where(own == k, moved, start) for k, start in enumerate(given.start)
        }
        leaves = jax.tree.leaves(at_time(given.params, times))
        found = Values(xp, leaves, {TIME: times, **x}).of(nodes)
        drift, matrix = (
            xp.broadcast_to(a, (len(times), *node.shape))
            for a, node in zip(found, nodes, strict=True)
        )
        row = matrix[np.arange(len(times)), own]
        columns = xp.where(row[:, None] != 0, matrix, 0.0)
        sizes = xp.sqrt((row**2).sum(axis=1)), xp.sqrt((columns**2).sum(axis=(1, 2)))
        parts.append(xp.stack([drift[np.arange(len(times)), own], *sizes]))
    return _Reading(*xp.concatenate(parts, axis=1).reshape(-1, *t.shape))


def size_at(bound: PyTree, start: PyTree) -> PyTree:
    """What offsets from a bound are measured in."""
    xp = jnp if is_traced(start) else np
    return xp.where(bound != 0, abs(bound), xp.where(start != 0, abs(start), 1.0))


def probe(given: Instance, bounds: np.ndarray, absorbing: bool) -> Domain:
    """How each end behaves, with the other coordinates at their start.

    One where the noise does not vanish reflects, unless all are `absorbing`.
    """
    exists = np.isfinite(bounds)
    if not exists.any():
        return Domain.everywhere(bounds.shape[1])
    known = frozen(given[1:])
    xp: ModuleType = np if known else jnp
    given = Instance(given.equation, *(known or jax.lax.stop_gradient(given[1:])))
    bound = np.where(exists, bounds, 0.0)
    size = size_at(bound, given.start)
    distances = size * _OFFSETS[:, None, None, None]
    with np.errstate(all="ignore"):
        drift, noise, columns = _read(
            given, xp, xp.where(exists, bound + INWARD * distances, given.start)
        )
        push = INWARD * drift
        close, further = noise.max(axis=1)
        noisy = exists & (close > 0)
        power = xp.where(noisy, xp.log(further / close) / np.log(_OFFSETS[1] / _OFFSETS[0]), 0.0)
        # The two offsets tell the power to six digits.
        power = xp.round(power, 5)
        vanishes = close <= _VANISHES * further
        accessible = noisy & (1 - power > GENTLE)
        releases = (push[0] > _VANISHES * xp.maximum(push[1], 0)).any(axis=0)
        absorbs = accessible & ((vanishes & ~releases) | absorbing)
        # The dimension is the push over the Stratonovich correction, power * noise^2 / (2 d).
        ratio = xp.where(noise[0] > 0, 2 * push[0] * distances[0] / (power * noise[0] ** 2), np.inf)
        dimension = xp.clip(ratio.min(axis=0), 0, _FAR_DIMENSION)
        dimension = xp.where(accessible & vanishes, dimension, _FAR_DIMENSION)
        # This is how far the other coordinates move for each unit toward the end.
        lean = (columns / noise).max(axis=1)
    degenerate = _VANISHES * lean[0] < lean[1]
    crossed = absorbs | (dimension < 1 - 1e-5)

    def possible(flag: np.ndarray) -> tuple[bool, ...]:
        return tuple(bool(ends.any()) for ends in (flag if known else exists).T)

    return Domain(
        bounds,
        margin=xp.where(bound == 0, _MARGINS[0], _MARGINS[1]) * size,
        exponent=xp.clip(1 - power, *_EXPONENTS),
        accessible=accessible.astype(float),
        absorbing=absorbs.astype(float),
        crossed=crossed.astype(float),
        degenerate=(crossed & degenerate).astype(float),
        dimension=dimension,
        bounded=True,
        may_reach=possible(accessible),
        may_cross=possible(crossed),
        may_degenerate=possible(crossed & degenerate),
        may_stay_noisy=possible(crossed & ~degenerate),
    )


def may_flip(given: Instance, bounds: np.ndarray, mark: Expr | None) -> bool:
    """Whether a switch may flip inside the bounds, as that of sqrt(|v|) does not for v > 0.

    Numbers that are not known yet may be anything.
    """
    if mark is None:
        return True
    leaves = [frozen(leaf) for leaf in jax.tree.leaves(at_time(given.params, 0.0))]
    if any(leaves[place] is None for place in leaves_of([mark])):
        return True
    ends = np.where(np.isfinite(bounds), bounds, 0.0)
    low, high = bounds + INWARD * size_at(ends, 0.0) * np.where(ends == 0, _MARGINS[0], _OFFSETS[1])
    maturity = frozen(given.maturity)
    variables = given.equation.structure.variables
    function = Landscape(Graph([mark]), [0.0 if a is None else a for a in leaves], variables)
    last = np.inf if maturity is None else maturity
    return search.may_flip(function, mark, np.append(0.0, low), np.append(last, high))


def has_kinked_noise(given: Instance, bounds: np.ndarray) -> bool:
    return any(may_flip(given, bounds, mark) for mark in given.equation.structure.noise_marks)


def moved_by(given: Instance, domain: Domain, params: PyTree) -> bool:
    """Whether with these other `params` an accessible bound is elsewhere, or of another kind."""
    reached = np.asarray(domain.accessible) > 0
    other = probe(given._replace(params=params), np.asarray(domain.bounds), False)
    changed = (np.abs(other.exponent - domain.exponent) > 0.01) | (other.accessible == 0)
    changed |= other.absorbing != domain.absorbing
    return bool(np.any(reached & changed))
