"""Check flows, a user's or those that were found, against the ODEs that they claim to solve."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cubature._core.compilation import kernel
from cubature._core.types import Numbers, Scalar
from cubature._models.sde.flows.fields import SdeFlows, drift_and_noises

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
# A Gauss rule may leave this share over half of the maturity, as the solver does.
_RULE = 1e-6
# A user's flows are tried at this time. It is not 0, where a wrong dependence on time may vanish.
_SOME_TIME = 0.3

# A flow takes the time, the states and the lengths of time to follow them for.
_Flow: TypeAlias = Callable[[Scalar, np.ndarray, np.ndarray], Numbers]


@kernel(static=1)
def _given_flow(j: int, flows: SdeFlows, t: Array, x: Array, s: Array) -> Array:
    """A user's own, for arguments that broadcast."""
    flat = jnp.broadcast_to(x, (len(x), *s.shape)).reshape(len(x), -1)
    return flows.closed_flow(j, t, flat, s.ravel()).reshape(len(x), *s.shape)


def _share(miss: np.ndarray, x: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Each trial's miss, over the distance that it has moved."""
    moved = np.abs(end - x) + _STILL * np.abs(x) + 1e-30
    return np.abs(miss).max(axis=0) / moved.max(axis=0)


class _Trials:
    """Short flows from points around the start.

    Put into Gauss's collocation solver, a right flow leaves no residual. So nothing has to be
    iterated, or compiled for each field.
    """

    def __init__(self, flows: SdeFlows, gamma: Float[Numbers, " d"]) -> None:
        equation = flows.equation
        self.gamma = gamma
        self.fields = equation.landscape(flows.params, drift_and_noises(equation, ito=False))
        self.rng = np.random.default_rng(0)

        start = np.asarray(flows.x0)[:, None]
        low, high = np.asarray(flows.domain.bounds)[:, :, None]
        size = np.where(start == 0, _SIZE_AT_ZERO, start)
        x = start + _AROUND * size * self.rng.uniform(-1, 1, (len(start), _TRIALS))
        inward = np.where(start - low < high - start, 1, -1) * np.abs(x - start)
        self.x = np.where((low < x) & (x < high), x, start + inward)

        to_bound = np.abs(np.minimum(self.x - low, high - self.x))
        self.room = np.minimum(np.abs(self.x) + np.where(start == 0, size, 0.0), to_bound)

    def _field(self, j: int, t: Scalar, x: np.ndarray) -> Float[np.ndarray, "n nodes trials"]:
        x = np.broadcast_to(x, (len(x), len(_NODES), _TRIALS))
        points = np.stack([np.broadcast_to(t, x.shape[1:]), *x], axis=-1)
        drift, noises = np.split(np.moveaxis(self.fields.values(points), -1, 0), [len(x)])
        noises = noises.reshape(len(x), -1, *x.shape[1:])
        if j > 0:
            return noises[:, j - 1]
        return drift - np.tensordot(self.gamma, noises, (0, 1))

    def residual(self, j: int, t: float, longest: float, flow: _Flow) -> float:
        """The worst of a flow of field j, over the distance moved. NaN if it is nowhere known."""
        x = self.x[:, None]
        with np.errstate(all="ignore"):
            pace = np.abs(self._field(j, t, x)[:, 0] / self.room).max(axis=0)
            short = np.minimum(longest, _SHORT / (pace + np.nanmedian(pace) + 1))
            s = self.rng.uniform(0.5, 1, _TRIALS) * short
            # A noise is followed both ways, at a fixed time.
            if j > 0:
                s *= self.rng.choice([-1, 1], _TRIALS)
            lengths = np.append((1 + _NODES) / 2, 1)[:, None] * s
            path = np.asarray(flow(t, x, lengths))
            slopes = self._field(j, t if j > 0 else t + lengths[:-1], path[:, :-1])
            miss = path[:, -1] - self.x - s / 2 * np.tensordot(slopes, _WEIGHTS, (1, 0))
            errors = _share(miss, self.x, path[:, -1])[np.isfinite(pace)]
        return float(errors.max()) if errors.size else np.nan


def failing(flows: SdeFlows, maturity: Scalar) -> Iterator[int]:
    """The fields whose formulas, as they were found, are wrong at these known numbers."""
    found = flows.found
    gamma = found.gamma_at(np, flows.params) if found.has_gamma else np.zeros(flows.equation.noises)
    trials = _Trials(flows, gamma)
    half = float(maturity) / 2
    quarter = half / 2

    def flow(j: int, t: Scalar, x: np.ndarray, s: Scalar) -> np.ndarray:
        with jax.core.eval_context(), jax.debug_nans(False):
            return np.asarray(found.flow(np, j, t, x, flows.params, s, flows.domain.interior))

    for j in found.fields:
        if not trials.residual(j, quarter, quarter, partial(flow, j)) <= _AGREE:
            yield j
        elif j == 0 and found.by_rule:
            # A stiff drift is too much for the rule, which then disagrees with its own two halves.
            whole = flow(0, 0.0, trials.x, half)
            in_halves = flow(0, quarter, flow(0, 0.0, trials.x, quarter), quarter)
            if not np.median(_share(in_halves - whole, trials.x, whole)) <= _RULE:
                yield 0


def check_given(flows: SdeFlows, tolerance: float) -> dict[int, float]:
    """The errors of the user's own flows. It raises if one is over the `tolerance`."""
    trials = _Trials(jax.device_get(flows), np.asarray(flows.gamma())[:, 0])
    errors = {
        j: trials.residual(j, _SOME_TIME, np.inf, partial(_given_flow, j, flows.bare()))
        for j in flows.given_flows
    }
    for j, error in errors.items():
        if not error <= tolerance:
            drift = "the Stratonovich drift less diffusion @ gamma"
            field = f"column {j - 1} of the diffusion" if j else drift
            raise ValueError(
                f"flows[{j}] is not the flow of {field}: near x0 they differ by {error:.2g}, "
                "relative to the distance moved. Correct it, or leave it out to have it "
                "found or solved numerically."
            )
    return errors
