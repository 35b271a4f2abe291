"""The class `MeanField`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from cubature._core import tracing
from cubature._core.types import Given, PyTree
from cubature._models.sde import shapes, structure
from cubature._models.sde.equation import Equation
from cubature._models.sde.params import WithMeans, reading_means
from cubature._models.sde.public import SDE, is_ito
from cubature._models.sde.shapes import Function
from cubature._models.sde.structure import Structure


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
        self._set_up(
            {"drift": drift, "diffusion": diffusion, "observables": observables},
            x0,
            params,
            ito=is_ito(calculus),
            seeks_flows=False,
            rate=rate,
            names=names,
            domain=domain,
        )

    def _structure(self) -> Structure:
        functions = self._functions.by_name
        size = len(self.x0)
        observables = shapes.as_function(functions["observables"])
        shape = tracing.trace("observables(x)", observables, np.zeros(size)).out_avals[0].shape

        def shaped(function: Function | Given) -> Function | Given:
            if not callable(function):
                return function
            return reading_means(lambda t, x, m, p: function(t, x, m.reshape(shape), p))

        return structure.traced(
            size,
            WithMeans.blank(self.params, prod(shape)),
            self._is_ito,
            shaped(functions["drift"]),
            shaped(functions["diffusion"]),
            signature="(t, x, m, params)",
            observables=lambda t, x, _: observables(x),
        )

    def _equation(self, params: PyTree, leaves: Sequence[str]) -> Equation:
        return replace(super()._equation(params, leaves), nesting=1)
