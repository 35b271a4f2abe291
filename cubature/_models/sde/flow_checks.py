"""Check flows, a user's or those that were found, against the ODEs that they claim to solve."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from cubature._core.compilation import kernel
from cubature._core.types import PyTree
from cubature._models.sde.closed import ClosedForms
from cubature._models.sde.domain import Domain
from cubature._models.sde.equation import Equation
from cubature._models.sde.flows import SdeFlows, drift_and_noises

# A flow is followed from so many points around the start.
_TRIALS = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# This share of the distance moved is far above the check's own error, and far below a mistake's.
_AGREE = 1e-8
# A Gauss rule may leave this share over half of the maturity, as the solver does.
_RULE = 1e-6


@kernel(static=2)
def _given_flow(equation: Equation, j: int, params: PyTree, t: Array, x: Array, s: Array) -> Array:
    """A user's own, in the form that `Trials` takes."""
    flat = jax.numpy.broadcast_to(x, (len(x), *s.shape)).reshape(len(x), -1)
    ends = SdeFlows(equation, flat[:, 0], params).closed_flow(j, t, flat, s.ravel())
    return ends.reshape(len(x), *s.shape)


def _share(miss: np.ndarray, x: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.abs(miss).max(axis=0) / (np.abs(end - x) + 1e-5 * np.abs(x) + 1e-30).max(axis=0)


class Trials:
    """Short flows from points around x0. Put into Gauss's collocation solver, a right flow leaves
    no residual, so nothing has to be iterated or compiled for each field."""

    def __init__(
        self, equation: Equation, domain: Domain, x0: np.ndarray, params: PyTree, gamma: PyTree
    ) -> None:
        self.gamma = gamma
        self.fields = equation.landscape(params, drift_and_noises(equation, ito=False))
        self.rng = np.random.default_rng(0)
        start = np.asarray(x0)[:, None]
        low, high = np.asarray(domain.bounds)[:, :, None]
        self.x = start + 0.2 * np.where(start == 0, 0.1, start) * self._uniform(-1, len(start))
        inward = np.where(start - low < high - start, 1, -1) * np.abs(self.x - start)
        self.x = np.where((low < self.x) & (self.x < high), self.x, start + inward)
        room = np.minimum(self.x - low, high - self.x)
        self.room = np.minimum(np.abs(self.x) + np.where(start == 0, 0.1, 0.0), np.abs(room))

    def _uniform(self, low: float, *shape: int) -> np.ndarray:
        return self.rng.uniform(low, 1, (*shape, _TRIALS))

    def _field(self, j: int, t: PyTree, x: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(x, (len(x), len(_NODES), _TRIALS))
        points = np.stack([np.broadcast_to(t, x.shape[1:]), *x], axis=-1)
        drift, noises = np.split(np.moveaxis(self.fields.values(points), -1, 0), [len(x)])
        noises = noises.reshape(len(x), -1, *x.shape[1:])
        return noises[:, j - 1] if j else drift - np.tensordot(self.gamma, noises, (0, 1))

    def residual(self, j: int, t: float, longest: float, flow: PyTree) -> float:
        """The worst of `flow(t, x, s)`, over the distance moved. NaN if it is nowhere known."""
        x = self.x[:, None]
        with np.errstate(all="ignore"):
            # So short that the rule is exact, and that no boundary is near.
            pace = np.abs(self._field(j, t, x)[:, 0] / self.room).max(axis=0)
            s = self._uniform(0.5) * np.minimum(longest, 0.25 / (pace + np.nanmedian(pace) + 1))
            s *= self.rng.choice([-1, 1], _TRIALS) if j else 1
            times = np.append((1 + _NODES) / 2, 1)[:, None] * s
            path = np.asarray(flow(t, x, times))
            slopes = self._field(j, t if j else t + times[:-1], path[:, :-1])
            miss = path[:, -1] - self.x - s / 2 * np.tensordot(slopes, _WEIGHTS, (1, 0))
            errors = _share(miss, self.x, path[:, -1])[np.isfinite(pace)]
        return float(errors.max()) if errors.size else np.nan


def failing(
    equation: Equation,
    forms: ClosedForms,
    domain: Domain,
    x0: np.ndarray,
    params: PyTree,
    maturity: np.ndarray,
) -> Iterator[int]:
    """The fields whose formulas are wrong at these numbers."""
    gamma = forms.gamma_at(np, params) if forms.gamma else np.zeros(equation.noises)
    trials = Trials(equation, domain, x0, params, gamma)
    half = float(maturity) / 2
    box = domain.interior

    def flow(j: int, t: PyTree, x: np.ndarray, s: PyTree) -> np.ndarray:
        with jax.core.eval_context(), jax.debug_nans(False):
            return forms.flow(np, j, t, x, params, s, box)

    for j in forms.ends:
        if not trials.residual(j, half / 2, half / 2, partial(flow, j)) <= _AGREE:
            yield j
        elif j == 0 and forms.by_rule:  # a stiff drift is too much for the rule
            whole, first = (flow(0, 0.0, trials.x, s) for s in (half, half / 2))
            miss = flow(0, half / 2, first, half / 2) - whole
            if not np.median(_share(miss, trials.x, whole)) <= _RULE:
                yield 0


def check_given(flows: SdeFlows, tolerance: float) -> dict[int, float]:
    """The errors of the user's own flows. It raises if one is over the `tolerance`."""
    x0, params, gamma = jax.device_get((flows.x0, flows.params, flows.gamma()[:, 0]))
    trials = Trials(flows.equation, flows.domain, x0, params, gamma)
    errors = {
        j: trials.residual(j, 0.3, np.inf, partial(_given_flow, flows.equation, j, params))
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
