"""The derivatives that autodiff misses where an equation's coefficients kink or jump.

A jump that moves past a path adds a point mass to the first derivative, and a kink to the second.
Schemes that follow flows have the slope of the noise in their drift, so there a kink in the noise
is a jump.
"""

from collections.abc import Iterator

import numpy as np

from cubature._graph.expression import Expr, Roughness, leaves_of
from cubature._graph.graph import Graph
from cubature._graph.switches import Switch
from cubature._models.sde import boundaries
from cubature._models.sde.boundaries import Instance

# So many switches are tried for whether they flip, at some milliseconds each. Any others may.
_MOST_TRIED = 200


def flipping(given: Instance, bounds: np.ndarray, found: list[Switch]) -> Iterator[Expr]:
    for number, switch in enumerate(found):
        if number >= _MOST_TRIED or boundaries.may_flip(given, bounds, switch.mark):
            yield switch.node


def moving_times(given: Instance) -> frozenset[int]:
    """The parameters that move a time at which the coefficients switch."""
    return leaves_of(switch.node for switch in given.equation.structure.graph.timed_breaks)


def moving_jumps(given: Instance, bounds: np.ndarray) -> frozenset[int]:
    """The parameters that move a place where the coefficients jump."""
    breaks = given.equation.structure.graph.state_breaks
    jumps = [s for s in breaks if s.roughness == Roughness.JUMP and leaves_of([s.node])]
    return leaves_of(flipping(given, bounds, jumps))


def rough_parts(
    given: Instance, order: int, by_flows: bool, discounted: bool
) -> dict[str, list[Switch]]:
    """By the coefficient, the switches that paths cannot see in a derivative of this order."""
    structure = given.equation.structure
    found = {}
    if not structure.graph.state_breaks:
        return {}
    for name, node in structure.parts.items():
        graph = structure.memory.get(("graph", name), lambda node=node: Graph([node]))  # type: ignore[misc]
        worst = Roughness.KINK if name == "diffusion" and by_flows else order
        rough = [switch for switch in graph.state_breaks if switch.roughness <= worst]
        if rough and (discounted or name != "rate"):
            found[name] = rough
    return found
