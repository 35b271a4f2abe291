"""The class `MeanField`."""

from collections.abc import Callable, Sequence

import numpy as np

from cubature._core import checks, tracing
from cubature._core.types import Given, PyTree
from cubature._models.sde import shapes
from cubature._models.sde.equation import Equation
from cubature._models.sde.means import WithMeans, reading_means
from cubature._models.sde.public import SDE
from cubature._models.sde.shapes import Function


class MeanField(SDE):
    """The McKean-Vlasov equation dX = drift(t, X, m, params) dt + diffusion(t, X, m, params) dW.

    Here m is the expectation of `observables(X)` at the time t, and has the shape of their value.
    The other arguments are as for `SDE`, but `rate` is a number. In text, write E[...] inside
    `SDE.from_text`.
    """

    def __init__(
        self,
        x0: Given,
        drift: Function | Given,
        diffusion: Function | Given,
        observables: Callable[..., Given],
        params: PyTree = None,
        *,
        calculus: str = "ito",
        rate: Given = 0,
        domain: Sequence[object] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(observables):
            raise TypeError(f"observables is {observables!r:.60}; pass a function of the state.")
        ito = checks.one_of("calculus", calculus, ("ito", "stratonovich")) == "ito"
        given = Equation(drift, diffusion, ito, observables=observables)
        self._set_up(given, x0, params, rate, None, names, domain)

    def _equation(self) -> Equation:
        given = self._given
        size = len(self.x0)
        observables = shapes.as_function(given.observables or 0.0)
        shape = tracing.trace("observables(x)", observables, np.zeros(size)).out_avals[0].shape

        def shaped(function: Function | Given) -> Function | Given:
            if not callable(function):
                return function
            return reading_means(lambda t, x, m, p: function(t, x, m.reshape(shape), p))

        return Equation(
            shaped(given.drift),
            shaped(given.diffusion),
            given.is_ito,
            signature="(t, x, m, params)",
            observables=lambda t, x, _: observables(x),
            nesting=1,
            unanalysed=True,
        ).traced(size, WithMeans.blank(self.params, int(np.prod(shape))))
