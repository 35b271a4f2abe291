"""The runs of a comparison, and their names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np

from cubature._core import checks, subclasses
from cubature._core.compilation import kernel
from cubature._core.types import Given
from cubature._methods.base import AbstractMethod
from cubature._methods.kolmogorov import Kolmogorov
from cubature._methods.lattice import MAX_DIM, Lattice
from cubature._methods.recombination import Recombination
from cubature._methods.sampling import MonteCarlo, Sampler, Sobol
from cubature._methods.tree import Tree
from cubature._models.base import Use
from cubature._problem.problem import Problem
from cubature._schemes.base import AbstractScheme
from cubature._schemes.classical import Euler
from cubature._schemes.drift_trick import NinomiyaVictoir

T = TypeVar("T")
Choices: TypeAlias = T | Sequence[T] | Mapping[str, T]  # a mapping gives each its label
Steps: TypeAlias = Given | Mapping[Any, Given]

DRIFT = " drift"  # ends the name of a scheme whose trick is on
_LOW = 3  # dimensions up to which trees are worth showing
_SAMPLES = 2**16  # so many take the tree's own compiled step, and so are timed on equal terms
_MOST_LEAVES = 3_000_000  # of the default tree: a fraction of a second


class Series(NamedTuple):
    """A scheme on a method: one curve of the figure."""

    names: dict[str, str]
    scheme: AbstractScheme
    trick: bool | None
    runs: list[tuple[AbstractMethod, int]]  # each with its steps


def short_name(
    choice: AbstractScheme | AbstractMethod, trick: bool = False, hidden: Sequence[str] = ()
) -> str:
    """A scheme or a method, with only the arguments that differ from the defaults."""
    fields = getattr(choice, "__dataclass_fields__", {})
    defaults, shown = {name: field.default for name, field in fields.items()}, []
    for name, value in subclasses.settings(choice).items():
        usual = name in defaults and np.array_equal(np.asarray(value), defaults[name])
        if not usual and name not in ("max_leaves", "drift_trick", *hidden):
            bare = name in ("samples", "sampler", "tolerance")
            text = getattr(value, "__name__", value)
            shown.append(str(text) if bare else f"{name}={text}")
    name = "NV" if type(choice) is NinomiyaVictoir else type(choice).__name__
    return name + (f"({', '.join(shown)})" if shown else "") + DRIFT * trick


@kernel()
def _gamma(problem: Problem, t: float) -> jax.Array:
    return problem.model.during(t, t).flows(problem.scheme.traits.mode).gamma()


def _has_trick(problem: Problem, method: AbstractMethod) -> bool | None:
    """Whether the model has a gamma for the scheme, or None if that takes none."""
    if problem.scheme.use_of_flows(problem.model) != Use.TRICK:
        return None
    problem, times = method._with_flows(problem), problem.model.parameters.piece_starts()
    return any(np.any(_gamma(problem, t) != 0) for t in times[times < problem.maturity])


def _labelled(name: str, given: Choices[T], kind: type, example: str) -> list[tuple[str | None, T]]:
    pairs: list[tuple[str | None, T]]
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        items = given if isinstance(given, list | tuple) else [given]
        pairs = [(None, cast(T, item)) for item in items]
    if not pairs:
        raise ValueError(f"{name} is empty; pass a list such as [{example}].")
    for label, item in pairs:
        checks.instance(f"an entry of {name}", item, kind, example)
        (label or "").encode()  # what cannot be saved fails before the work
        if isinstance(item, Kolmogorov):
            raise ValueError(
                "methods holds Kolmogorov, which takes no steps. Leave it out: it gives the "
                "reference wherever it serves."
            )
    return pairs


def _default_methods(problem: Problem, sweep: bool) -> list[AbstractMethod]:
    """For a problem with its scheme. With order + 1 nodes, a rule is as accurate as the scheme."""
    small, scheme = problem.model.noises <= _LOW, problem.scheme
    sparse = not (small or scheme.traits.hermite_only)
    points = max(scheme.order + 1, 3) if scheme.stepper.on_tree.normals and small else 3
    methods: list[AbstractMethod] = [Tree(points, sparse=sparse, max_leaves=_MOST_LEAVES)]
    if not problem.needs_induction:
        methods.append(Sobol(_SAMPLES))
        if sweep:
            return [*methods, MonteCarlo(_SAMPLES)]
    # Recombination shares the tree's compiled step, but the lattice is better at going backwards.
    fits = problem.dim < MAX_DIM and problem.model.noises < _LOW and not problem.mean_field
    recombined = Lattice() if fits and not problem.is_linear else Recombination()
    return methods + [recombined] * (small and problem.dim <= _LOW)


def _is_key(key: object, label: str, method: AbstractMethod) -> bool:
    if isinstance(key, str):
        return key in (label, type(method).__name__)
    return isinstance(method, key) if isinstance(key, type) else key == method


def _counts(problem: Problem, steps: Given | None, sweep: bool) -> list[int]:
    usual = [k * (problem.nature.dates.count or 2) for k in ((2,) if sweep else (1, 2, 4))]
    stops, given = problem.stops(), usual if steps is None else np.ravel(steps).tolist()
    distinct = {stops.named(k, problem.maturity).steps: int(k) for k in given or [0]}
    return sorted(distinct.values())


def _runs(
    method: AbstractMethod, counts: list[int], samples: list[int] | None
) -> list[tuple[AbstractMethod, int]]:
    if samples is None or not isinstance(method, Sampler):
        return [(method, count) for count in counts]
    if len(counts) > 1:
        raise ValueError(
            f"steps is {counts}, but samples sweeps the points at a fixed K. Pass one count, at "
            f"least for {type(method).__name__}."
        )
    return [(replace(method, samples=n), counts[0]) for n in samples]  # type: ignore[type-var]


def plan(
    problem: Problem,
    schemes: Choices[AbstractScheme] | None,
    methods: Choices[AbstractMethod] | None,
    steps: Steps | None,
    samples: Given | None,
) -> list[Series]:
    sweep, found = samples is not None, list[Series]()
    sizes = None if samples is None else sorted(set(np.ravel(samples).tolist())) or [0]
    own = dict(steps) if isinstance(steps, Mapping) else {AbstractMethod: steps}
    unused = list(own)
    schemes = [Euler(), NinomiyaVictoir()] if schemes is None else schemes
    for title, scheme in _labelled("schemes", schemes, AbstractScheme, "Euler()"):
        fitted = problem.with_scheme(scheme)
        chosen = _default_methods(fitted, sweep) if methods is None else methods
        for label, method in _labelled("methods", chosen, AbstractMethod, "Tree()"):
            trick = _has_trick(fitted, method)
            names = {
                "scheme": title or short_name(scheme, bool(trick)),
                "method": label or short_name(method, hidden=["samples"] * sweep),
            }
            keys = [key for key in own if _is_key(key, names["method"], method)]
            unused = [key for key in unused if key not in keys]
            counts = _counts(problem, own[keys[0]] if keys else None, sweep)
            found.append(Series(names, scheme, trick, _runs(method, counts, sizes)))
    known = ", ".join(dict.fromkeys(series.names["method"] for series in found))
    if unused:
        raise ValueError(f"steps has the key {unused[0]!r}, which is none of these: {known}.")
    if sweep and not any(isinstance(series.runs[0][0], Sampler) for series in found):
        raise ValueError(f"samples is given, but none of these samples: {known}. Add Sobol(2**16).")
    return found
