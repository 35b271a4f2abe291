"""Names for the kinds of numbers that pass through the package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Float

Numbers: TypeAlias = np.ndarray | Array
Scalar: TypeAlias = float | Numbers  # a time, a weight or a factor; an array holds one per path
Given: TypeAlias = Scalar | Sequence[float] | Sequence[Sequence[float]]  # as a user types it
State: TypeAlias = tuple[Float[Array, "k paths"], ...]  # blocks that all paths share have width 1
Averages: TypeAlias = Float[Array, "averages paths"]  # with no rows if the payoff has none
PyTree: TypeAlias = Any  # nested containers of arrays, which no annotation can spell
