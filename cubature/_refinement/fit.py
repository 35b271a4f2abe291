"""The limit of noisy levels, by fitting the bias to all of them.

Richardson's rule takes each difference at face value, so every level needs as many points as the
limit does. A least-squares fit lets the cheap, coarse levels measure the bias, where it is large,
and gives each level only as many points as its weight deserves.
"""

from typing import NamedTuple

import numpy as np

from cubature._refinement import margins
from cubature._refinement.extrapolation import Limit, observed_order

# Three levels give the limit and two terms of the bias, and one more tests them.
LEVELS = 4
# The variance of Sobol points falls at this rate, between chance's 1 and the ideal 2.
RATE = 1.3
# A level with so many times fewer points than the largest could no longer test the fit.
_SPREAD = 16


class Fit(NamedTuple):
    steps: np.ndarray
    samples: np.ndarray
    powers: np.ndarray

    def _weights(self, terms: int) -> np.ndarray:
        """[coefficient, level]. They follow the counts, since measured errors would bias them."""
        scale = (self.samples / self.samples.max()) ** (RATE / 2)
        return np.linalg.pinv(self._terms(terms) * scale[:, None]) * scale

    def _terms(self, terms: int) -> np.ndarray:
        return (self.steps[0] / self.steps[:, None]) ** np.append(0, self.powers[:terms])

    def misfit(self, values: np.ndarray, stderr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the limit of the fit that has one term more, and its standard error."""
        change = self._weights(3)[0] - self._weights(2)[0]
        return np.abs(change @ values), np.sqrt(change**2 @ stderr**2)

    def limit(self, values: np.ndarray, stderr: np.ndarray) -> Limit:
        """Its bias is measured against the fit that has one term more."""
        rows = self._weights(2)
        weights = rows[0]
        gap, noise = self.misfit(values, stderr)
        # Noise may hide the gap. But no more is likely to be left than the fit has removed.
        removed = np.abs(self._terms(2)[weights.argmax(), 1:] @ rows[1:] @ values)
        hidden = np.minimum(margins.SERIES * removed, margins.COMPETING * (gap + noise))
        bias = np.maximum(margins.SERIES * (gap - noise), hidden)
        order = observed_order(self.steps, values)
        return Limit(weights @ values, bias, np.sqrt(weights**2 @ stderr**2), order)

    def worth_doubling(self, stderr: np.ndarray, costs: np.ndarray, holds: bool) -> int:
        """The level whose further points would remove most variance for their cost.

        Unless the fit `holds`, Richardson's rule will count, and the levels are kept equal for it.
        """
        if not holds or _SPREAD * self.samples.min() < self.samples.max():
            return LEVELS - 1 - int(self.samples[::-1].argmin())

        def variance(growth: np.ndarray) -> float:
            weights = self._replace(samples=self.samples * growth)._weights(2)[0]
            return float(weights**2 @ (stderr**2 / growth**RATE))

        now = variance(np.ones(LEVELS))
        return int(np.argmax([now - variance(growth) for growth in 1 + np.eye(LEVELS)] / costs))
