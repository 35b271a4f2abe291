"""What kind of boundary each end of an equation's domain is.

Near a bound the noise is a power of the distance. Two readings close to it give that power, and
with the drift they give the dimension of the Bessel process that the coordinate resembles there.
Feller's test for that process then says whether the end is accessible, and whether it absorbs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cubature._core.tracing import frozen
from cubature._core.types import Numbers, PyTree, Scalar
from cubature._graph import search
from cubature._graph.expression import TIME, Expr, Variable, leaves_of
from cubature._graph.graph import Graph, Landscape, batches
from cubature._graph.values import Values
from cubature._models.piecewise import Piecewise
from cubature._models.sde.domain import INWARD, Domain
from cubature._models.sde.equation import Equation, at_time
from cubature._models.sde.flows import SdeFlows, drift_and_noises
from cubature._symbolic.evaluation import GENTLE

_TIMES = np.linspace(0.001, 0.999, 16)  # shares of the maturity at which coefficients are read
_OFFSETS = np.array([1e-10, 1e-8])  # from a boundary: rounding costs them six digits at most
_VANISHES = 0.8  # from one offset to the other: a power of the distance over 0.05
_EXPONENTS = 0.01, 4.0  # the first makes the power as good as a logarithm
_MARGINS = 1e-30, 1e-11  # of the start's distance, and of a bound that is not zero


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

    drift: PyTree  # Itô's
    noise: PyTree  # the size of its row of the diffusion
    columns: PyTree  # that of all the columns which move it


def _read(given: Instance, xp: PyTree, at: Numbers) -> _Reading:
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
    return abs(bound) + (bound == 0) * (abs(start) + (start == 0))


def probe(given: Instance, bounds: np.ndarray, absorbing: bool) -> Domain:
    """How each end behaves, with the other coordinates at their start.

    One where the noise does not vanish reflects, unless all are `absorbing`.
    """
    exists, known = np.isfinite(bounds), frozen(given[1:])
    if not exists.any():
        return Domain.everywhere(bounds.shape[1])
    xp: PyTree = np if known else jnp
    given = Instance(given.equation, *(known or jax.lax.stop_gradient(given[1:])))
    start, bound = given.start, np.where(exists, bounds, 0.0)
    size = size_at(bound, start)
    near = size * _OFFSETS[:, None, None, None]
    at = xp.where(exists, bound + INWARD * near, start)
    with np.errstate(all="ignore"):
        drift, noise, columns = _read(given, xp, at)
    inward, (close, further) = INWARD * drift, noise.max(axis=1)
    with np.errstate(all="ignore"):
        noisy = exists & (close > 0)
        power = xp.where(noisy, xp.log(further / close) / np.log(_OFFSETS[1] / _OFFSETS[0]), 0.0)
        power = xp.round(power, 5)  # which the two offsets tell to six digits
        vanishes, accessible = close <= _VANISHES * further, noisy & (1 - power > GENTLE)
        releases = (inward[0] > _VANISHES * xp.maximum(inward[1], 0)).any(axis=0)
        absorbs = accessible & ((vanishes & ~releases) | absorbing)
        # Over the Stratonovich correction, which is power * noise^2 / (2 d).
        ratio = xp.where(noise[0] > 0, 2 * inward[0] * near[0] / (power * noise[0] ** 2), np.inf)
        dimension = xp.where(accessible & vanishes, xp.clip(ratio.min(axis=0), 0, 4), 4.0)
        lean = (columns / noise).max(axis=1)  # how far the rest moves for each unit toward the end
    degenerate = _VANISHES * lean[0] < lean[1]
    crossed = absorbs | (dimension < 1 - 1e-5)

    def possible(flag: np.ndarray) -> tuple[bool, ...]:
        return tuple(map(bool, (flag if known else exists).sum(axis=0)))

    return Domain(
        bounds,
        margin=xp.where(bound == 0, _MARGINS[0], _MARGINS[1]) * size,
        exponent=xp.clip(1 - power, *_EXPONENTS),
        accessible=1.0 * accessible,
        absorbing=1.0 * absorbs,
        crossed=1.0 * crossed,
        degenerate=1.0 * (crossed & degenerate),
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
    """Whether with these other `params` the noise no longer vanishes at an accessible bound."""
    reached = np.asarray(domain.accessible) > 0
    other = probe(given._replace(params=params), np.asarray(domain.bounds), False)
    changed = (np.abs(other.exponent - domain.exponent) > 0.01) | (other.accessible == 0)
    return bool(np.any(reached & changed))
