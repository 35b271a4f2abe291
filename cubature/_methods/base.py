"""What a method must say, and what pricing may ask of one."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from cubature._core import subclasses
from cubature._core.tracing import is_traced
from cubature._core.types import Given
from cubature._methods.context import Context
from cubature._methods.estimate import Estimate, Readout
from cubature._methods.paths.whole import Integrand
from cubature._problem import problem as problems
from cubature._problem.advice import LATTICE_DIM
from cubature._problem.grid import Grid
from cubature._problem.initial import Cloud
from cubature._problem.problem import Problem, with_flows
from cubature._schemes.base import AbstractScheme
from cubature._schemes.drift_trick import NinomiyaVictoir

# By the axes of an initial law, so many nodes on each keep a rule to about a hundred runs.
_FIRST_NODES = {1: 12, 2: 8, 3: 5}


class AbstractMethod:
    """A way to integrate over the noise of a whole path. Give `integrate`.

    `price` takes the method's own error from replicates, if `integrate` returns them, or else from
    `finer`. With neither, it checks the result against its default method.
    """

    def __new__(cls, *arguments: object, **keywords: object) -> Self:
        # The package's own methods work step by step, and give `_estimate` instead.
        if cls.integrate is AbstractMethod.integrate and cls._estimate is AbstractMethod._estimate:
            raise TypeError(f"{cls.__name__} lacks integrate(self, f), which a method must have.")
        return super().__new__(cls)

    def integrate(self, f: Integrand) -> Given:
        """An estimate of E f(z, u), of shape (outputs,), or independent ones, a row each.

        z holds `f.normals` standard normals and u holds `f.uniforms` uniforms on (0, 1). `f` takes
        them as (paths, f.normals) and (paths, f.uniforms), and returns (paths, outputs). The first
        normals matter most: they are the coarsest of a Brownian bridge. For Greeks the outputs
        include the derivatives, so a method needs no autodiff of its own.
        """
        raise NotImplementedError(f"{type(self).__name__} works step by step, not on whole paths.")

    def finer(self) -> "AbstractMethod | None":
        """The same method with at most half of the error, if there is one."""
        return None

    def __repr__(self) -> str:
        listed = (f"{name}={value!r}" for name, value in subclasses.settings(self).items())
        return f"{type(self).__name__}({', '.join(listed)})"

    # The package's own methods change the following.

    def _estimate(
        self, problem: Problem, grid: Grid, readout: Readout, context: Context
    ) -> Estimate:
        f = Integrand(problem, grid, readout, context.traced)
        found = self.integrate(f)
        xp = jnp if is_traced(found) else np
        rows = xp.asarray(found, dtype=float)
        well_shaped = rows.ndim in (1, 2) and rows.shape[-1] == f.outputs and rows.size > 0
        if not (f.evaluations and well_shaped):
            raise ValueError(
                f"{type(self).__name__}.integrate returned shape {rows.shape}; it must average "
                f"the rows of f(z, u), and return ({f.outputs},) or (replicates, {f.outputs})."
            )
        return Estimate.of_replicates(rows.reshape(-1, f.outputs), f.evaluations)

    @staticmethod
    def _scheme() -> AbstractScheme:
        """The scheme to use where none is named."""
        return NinomiyaVictoir()

    def _with_flows(self, problem: Problem) -> Problem:
        """The problem, with the closed flows that this method will take."""
        return with_flows(problem)

    def _follows_scheme(self, problem: Problem) -> bool:
        """Whether it takes the scheme's steps, and not ones of its own."""
        return True

    def _points(self, problem: Problem) -> str:
        """The nodes of its rule for each normal, as a table shows them."""
        return ""

    def _takes_law(self, problem: Problem, readout: Readout) -> bool:
        """Whether it starts from an initial law itself. Otherwise it runs from each node."""
        return False

    def _first_level(self, problem: Problem) -> Cloud | None:
        """Its rule for the initial law, if there is one."""
        law = problem.initial
        return None if law is None else law.rule(_FIRST_NODES.get(law.axes, 3))

    def _independent(self, number: int) -> "AbstractMethod | None":
        """A copy whose random errors are independent of its other numbers', if it can make one."""
        return None

    def _missed_kink(self, problem: Problem) -> str | None:
        """Why second derivatives through early exercise would be wrong, if they would."""
        cure = "Lattice()" if problem.dim <= LATTICE_DIM else "first derivatives only"
        return f"autodiff misses the kink at the exercise boundary. Use {cure}."


def as_difference(
    method: AbstractMethod, problem: Problem, grid: Grid, readout: Readout, context: Context
) -> Estimate | None:
    """For backward induction, where an operation has to be split into two that allow it."""
    parts = problems.as_difference(problem)
    if not parts:
        return None
    whole, less = (method._estimate(part, grid, readout, context) for part in parts)
    return replace(whole, value=whole.value - less.value, paths=whole.paths + less.paths)
