"""Names for the kinds of numbers that pass through the package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float

Numbers: TypeAlias = np.ndarray | Array
# A scalar is a time, a weight or a factor. An array holds one for each path.
Scalar: TypeAlias = float | Numbers
# These are numbers as a user types them.
Given: TypeAlias = Scalar | Sequence[float] | Sequence[Sequence[float]]
# A state comes in blocks. Those that all paths share have width 1.
State: TypeAlias = tuple[Float[Array, "k paths"], ...]
# It has no rows if the payoff has no averages.
Averages: TypeAlias = Float[Array, "averages paths"]
# A pytree is nested containers of arrays, which no annotation can spell.
PyTree: TypeAlias = Any
