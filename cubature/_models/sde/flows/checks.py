"""Check flows, a user's or those that were found, against the ODEs that they claim to solve."""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.types import Numbers, Scalar
from cubature._graph.expression import TIME, Variable
from cubature._graph.values import Values
from cubature._models.sde.flows.fields import SdeFlows, drift_and_noises
from cubature._models.sde.params import at_time

T = TypeVar("T")

# A flow is followed from so many points around the start.
_TRIALS = 16
# They lie within this share of each coordinate's size. A coordinate that starts at 0 has the second
# number for its size.
_AROUND = 0.2
_SIZE_AT_ZERO = 0.1
# A trial moves by at most this share of its room, and this rule is then exact to rounding.
_SHORT = 0.25
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# A flow that hardly moves is judged against this share of the state, which allows for rounding.
_STILL = 1e-5
# This share of the distance moved is far above the check's own error, and far below a mistake's.
_AGREE = 1e-8
# A Gauss rule may leave the first share over half of the maturity, as the solver does, and on an
# exact tree the second.
_RULE = 1e-6
_EXACT_RULE = 1e-10
# A user's flows are tried at this time. It is not 0, where a wrong dependence on time may vanish.
_SOME_TIME = 0.3

# A flow takes the time, the states and the lengths of time to follow them for.
_Flow: TypeAlias = Callable[[Scalar, Numbers, Numbers], Numbers]


@kernel(static=1)
def _given_flow(j: int, flows: SdeFlows, t: Array, x: Array, s: Array) -> Array:
    """A user's own, for arguments that broadcast."""
    flat = jnp.broadcast_to(x, (len(x), *s.shape)).reshape(len(x), -1)
    return flows.closed_flow(j, t, flat, s.ravel()).reshape(len(x), *s.shape)


def _share(xp: ModuleType, miss: Numbers, x: Numbers, end: Numbers) -> Numbers:
    """Each trial's miss, over the distance that it has moved."""
    moved = xp.abs(end - x) + _STILL * xp.abs(x) + 1e-30
    return xp.abs(miss).max(axis=0) / moved.max(axis=0)


class _Trials:
    """Short flows from points around the start. `xp` is NumPy, unless the numbers are traced.

    Put into Gauss's collocation solver, a right flow leaves no residual. So nothing has to be
    iterated, or compiled for each field.
    """

    def __init__(self, xp: ModuleType, flows: SdeFlows, gamma: Float[Numbers, " d"]) -> None:
        self.xp = xp
        self.gamma = gamma
        self.nodes = drift_and_noises(flows.equation, ito=False)
        self.leaves = jax.tree.leaves(at_time(flows.params, 0.0))
        self.rng = np.random.default_rng(0)

        start = xp.asarray(flows.x0)[:, None]
        low, high = xp.asarray(flows.domain.bounds)[:, :, None]
        size = xp.where(start == 0, _SIZE_AT_ZERO, start)
        x = start + _AROUND * size * self.rng.uniform(-1, 1, (len(start), _TRIALS))
        inward = xp.where(start - low < high - start, 1, -1) * xp.abs(x - start)
        self.x = xp.where((low < x) & (x < high), x, start + inward)

        to_bound = xp.abs(xp.minimum(self.x - low, high - self.x))
        self.room = xp.minimum(xp.abs(self.x) + xp.where(start == 0, size, 0.0), to_bound)

    def _field(self, j: int, t: Scalar, x: Numbers) -> Float[Numbers, "n nodes trials"]:
        xp = self.xp
        variables: dict[Variable, Scalar] = {TIME: t, **dict(enumerate(x))}
        values = Values(xp, self.leaves, variables).of(self.nodes)
        drift, noises = (
            xp.broadcast_to(value, (len(_NODES), _TRIALS, *node.shape))
            for value, node in zip(values, self.nodes, strict=True)
        )
        field = noises[..., j - 1] if j > 0 else drift - noises @ self.gamma
        return xp.moveaxis(field, -1, 0)

    def residual(self, j: int, t: float, longest: float, flow: _Flow) -> Numbers:
        """The worst of a flow of field j, over the distance moved. NaN if it is nowhere known."""
        xp = self.xp
        x = self.x[:, None]
        with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
            pace = xp.abs(self._field(j, t, x)[:, 0] / self.room).max(axis=0)
            short = xp.minimum(longest, _SHORT / (pace + xp.nanmedian(pace) + 1))
            s = self.rng.uniform(0.5, 1, _TRIALS) * short
            # A noise is followed both ways, at a fixed time.
            if j > 0:
                s = s * self.rng.choice([-1, 1], _TRIALS)
            lengths = np.append((1 + _NODES) / 2, 1)[:, None] * s
            path = xp.asarray(flow(t, x, lengths))
            slopes = self._field(j, t if j > 0 else t + lengths[:-1], path[:, :-1])
            miss = path[:, -1] - self.x - s / 2 * xp.tensordot(slopes, _WEIGHTS, (1, 0))
            is_known = xp.isfinite(pace)
            errors = xp.where(is_known, _share(xp, miss, self.x, path[:, -1]), 0.0)
            return xp.where(is_known.any(), errors.max(), np.nan)


def failing(flows: SdeFlows, maturity: Scalar) -> Iterator[int]:
    """The fields whose formulas, as they were found, are wrong at these known numbers."""
    found = flows.found
    gamma = found.gamma_at(np, flows.params) if found.has_gamma else np.zeros(flows.equation.noises)
    trials = _Trials(np, flows, gamma)
    half = float(maturity) / 2
    quarter = half / 2

    def flow(j: int, t: Scalar, x: Numbers, s: Scalar) -> np.ndarray:
        with jax.core.eval_context(), jax.debug_nans(False):
            return np.asarray(found.flow(np, j, t, x, flows.params, s, flows.domain.interior))

    for j in found.fields:
        if not trials.residual(j, quarter, quarter, partial(flow, j)) <= _AGREE:
            yield j
        elif j == 0 and found.by_rule:
            # A stiff drift is too much for the rule, which then disagrees with its own two halves.
            whole = flow(0, 0.0, trials.x, half)
            in_halves = flow(0, quarter, flow(0, 0.0, trials.x, quarter), quarter)
            allowed = _EXACT_RULE if found.is_exact else _RULE
            if not np.median(_share(np, in_halves - whole, trials.x, whole)) <= allowed:
                yield 0


def _given_errors(xp: ModuleType, flows: SdeFlows) -> dict[int, Numbers]:
    trials = _Trials(xp, flows, xp.asarray(flows.gamma())[:, 0])
    return {
        j: trials.residual(j, _SOME_TIME, np.inf, partial(_given_flow, j, flows.bare(), small=True))
        for j in flows.given_flows
    }


def _wrong(j: int, by: str) -> str:
    drift = "the Stratonovich drift less diffusion @ gamma"
    field = f"column {j - 1} of the diffusion" if j else drift
    return (
        f"flows[{j}] is not the flow of {field}: near x0 they differ by {by}, relative to the "
        "distance moved. Correct it, or leave it out to have it found or solved numerically."
    )


def check_given(flows: SdeFlows, tolerance: float) -> dict[int, float]:
    """The errors of the user's own flows. It raises if one is over the `tolerance`."""
    errors = {j: float(error) for j, error in _given_errors(np, jax.device_get(flows)).items()}
    for j, error in errors.items():
        if not error <= tolerance:
            raise ValueError(_wrong(j, f"{error:.2g}"))
    return errors


def if_given_are_right(numbers: T, flows: SdeFlows, tolerance: float) -> T:
    """The `numbers`. Under `jit`, reading them raises the error that `check_given` would."""
    for j, error in _given_errors(jnp, jax.lax.stop_gradient(flows)).items():
        numbers = eqx.error_if(numbers, ~(error <= tolerance), _wrong(j, f"over {tolerance:g}"))
    return numbers
