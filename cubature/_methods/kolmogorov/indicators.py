"""Where a run's error comes from: from which elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cubature._methods.kolmogorov.elements import reference
from cubature._methods.kolmogorov.operator import Operator, Step


class Pairs(NamedTuple):
    """A change dL of this step's generator moves a goal by the sum of laws[k] . dL values[k]."""

    step: Step
    laws: np.ndarray
    values: np.ndarray


def by_element(operator: Operator, pairs: Sequence[Pairs]) -> list[np.ndarray]:
    """For each axis, what each element's two highest modes add to a goal.

    Galerkin's error is the generator's form on what the values and the law each leave unresolved.
    So this is about the error of a degree that is lower by two.
    """
    mesh = operator.mesh
    n = len(operator.mesh.axes)
    found = []
    for i, axis in enumerate(mesh.axes):
        unit = reference(axis.degree)
        degree = axis.degree
        parts = 0.0
        top = unit.modes[-3:-1]
        norms = 1 / (np.arange(degree - 2, degree) + 0.5)
        weights = axis.summed(axis.weights)[axis.index]

        def lines(a: np.ndarray, i: int = i) -> np.ndarray:
            """[..., across, element, node]."""
            a = a[..., : mesh.size].reshape(*a.shape[:-1], *mesh.shape)
            return (a.swapaxes(-1, -2) if i == 0 else a).take(mesh.axes[i].index, axis=-1)

        for step, laws, values in pairs:
            b, a = lines(mesh.joined(operator.table(step.mixture)[[i, n + i]])) / weights
            slopes = lines(values) @ (top @ unit.derivative).T
            # The stages are summed first, which leaves few numbers for the rest.
            both = np.einsum("kaem,kaei->aemi", slopes, lines(laws), optimize=True)
            flux = (top / axis.stretch[:, None]) @ unit.derivative
            parts = parts + np.array(
                [
                    (both * a[:, :, None] * flux).sum(axis=-1),
                    (both * b[:, :, None] * top).sum(axis=-1),
                ]
            )
        found.append((np.abs(parts) @ norms).sum(axis=(0, 1)))
    return found
