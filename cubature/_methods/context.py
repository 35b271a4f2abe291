"""What one public call hands down to the methods, besides the problem."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from cubature._core import progress
from cubature._core.compilation import staging
from cubature._core.memory import Memory
from cubature._core.progress import Progress
from cubature._core.tracing import ByValue, frozen, is_traced
from cubature._core.types import PyTree
from cubature._methods.paths.cluster import Client
from cubature._models.plain_paths import PlainPaths
from cubature._models.survey import Survey
from cubature._problem.problem import Problem


@dataclass(frozen=True)
class Context:
    """Nothing is passed to a method in any other way."""

    client: Client | None = None
    progress: Progress = Progress()
    # The call lies inside a user's `grad`, `jit` or `vmap`.
    traced: bool = False
    # It lies inside a `jit`, so that no computation gives a number yet.
    staged: bool = False
    # Many payoffs of the final state will follow, so a method should keep its law.
    many_payoffs: bool = False
    memory: Memory = field(default_factory=Memory)

    def __post_init__(self) -> None:
        if self.client is not None and not all(hasattr(self.client, n) for n in ("submit", "map")):
            raise TypeError(f"client is {self.client!r}; pass a dask.distributed.Client, or None.")

    @contextlib.contextmanager
    def entered(self, numbers: PyTree = None) -> Iterator["Context"]:
        """For the length of a call on these numbers, with a status line in a terminal."""
        staged = staging()
        traced = staged or is_traced(numbers)
        with progress.shown() as shown:
            yield replace(self, progress=shown, traced=traced, staged=staged)

    def require_numbers(self, what: str, cure: str) -> None:
        """Refuse something that cannot be traced."""
        if self.traced:
            raise TypeError(f"{what} cannot run under jax.grad, jit or vmap. {cure}")

    def part(self, number: int, parts: int) -> "Context":
        """For one of several equal parts of the work, as the status line counts it."""
        return replace(self, progress=self.progress.part(number, parts))

    def pilot(self, problem: Problem) -> PlainPaths:
        """Some plain paths of the model, whose numbers must be known."""
        key = ByValue((problem.model.prepared(None, problem.maturity), problem.maturity))

        def made() -> PlainPaths:
            model, maturity = key.value
            return PlainPaths(model, float(maturity))

        return self.memory.get((PlainPaths, key), made)

    def survey(self, problem: Problem) -> Survey:
        """Where the model's paths go. If its numbers are known, that is worked out once."""
        maturity = problem.maturity
        model = problem.model.prepared(None, maturity)
        if self.staged or frozen((model, maturity)) is None:
            return model.survey(maturity, None)
        key = ByValue((model, maturity))
        pilot = self.pilot(problem)

        def made() -> Survey:
            known_model, known_maturity = key.value
            return known_model.survey(known_maturity, pilot)

        return self.memory.get((Survey, key), made)
