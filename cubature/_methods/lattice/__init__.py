"""The tree recombined on a fixed lattice.

`method` turns a problem into the inputs of a `sweep`, which runs over the `steps`. The nodes make a
`space`, with `axes` of certain `sizes`. `payoff`, `mirror` and `driven` put a kink, a continuous
barrier and a BSDE's driver on them. `adjoint` gives the Greeks, and `frontier` the exercise
boundary. `table` works out the children of a user's equation beforehand.
"""

from cubature._methods.lattice.axes import Layout, escaping, focus, reach
from cubature._methods.lattice.method import LEAST_NODES, Lattice, exercise_gains
from cubature._methods.lattice.sizes import Sizes, usual_nodes
from cubature._methods.lattice.space import cell_width
from cubature._methods.lattice.sweep import FORWARD_COST, GRADIENT_COST, goes_forward

__all__ = [
    "FORWARD_COST",
    "GRADIENT_COST",
    "LEAST_NODES",
    "Lattice",
    "Layout",
    "Sizes",
    "cell_width",
    "escaping",
    "exercise_gains",
    "focus",
    "goes_forward",
    "reach",
    "usual_nodes",
]
