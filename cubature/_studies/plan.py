"""The runs of a comparison, with their names."""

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
from cubature._methods.lattice import Lattice
from cubature._methods.recombination import Recombination
from cubature._methods.regression import Regression
from cubature._methods.sampling import MonteCarlo, Sampler, Sobol
from cubature._methods.tree import Tree
from cubature._models.base import Use
from cubature._problem.advice import LATTICE_DIM, regresses
from cubature._problem.problem import Problem
from cubature._schemes.base import AbstractScheme
from cubature._schemes.classical import Euler
from cubature._schemes.drift_trick import NinomiyaVictoir

T = TypeVar("T")
# A mapping gives each choice its label.
Choices: TypeAlias = T | Sequence[T] | Mapping[str, T]
Steps: TypeAlias = Given | Mapping[Any, Given]

# This ends the name of a scheme whose trick is on.
DRIFT = " drift"
# A name gives the values of these settings without their keys.
BARE_SETTINGS = ("samples", "sampler", "tolerance")
# Trees are worth showing up to this dimension.
_LOW = 3
# So many samples take the tree's own compiled step, and so are timed on equal terms.
_SAMPLES = 2**16
# The default tree takes a fraction of a second for so many leaves.
_MOST_LEAVES = 3_000_000


class Curve(NamedTuple):
    """A scheme on a method: one curve of the figure. Each run has its method and its steps."""

    names: dict[str, str]
    scheme: AbstractScheme
    trick: bool | None
    runs: list[tuple[AbstractMethod, int]]


def short_name(
    choice: AbstractScheme | AbstractMethod, trick: bool = False, hidden: Sequence[str] = ()
) -> str:
    """A scheme or a method, with only the arguments that differ from the defaults."""
    fields = getattr(choice, "__dataclass_fields__", {})
    defaults = {name: field.default for name, field in fields.items()}
    shown = []
    for name, value in subclasses.settings(choice).items():
        usual = name in defaults and np.array_equal(np.asarray(value), defaults[name])
        if not usual and name not in ("max_leaves", "drift_trick", *hidden):
            bare = name in BARE_SETTINGS
            text = getattr(value, "__name__", value)
            shown.append(str(text) if bare else f"{name}={text}")
    name = "NV" if type(choice) is NinomiyaVictoir else type(choice).__name__
    if shown:
        name += f"({', '.join(shown)})"
    return name + DRIFT if trick else name


@kernel()
def _gamma(problem: Problem, t: float) -> jax.Array:
    return problem.model.during(t, t).flows(problem.scheme.traits.mode).gamma()


def _has_trick(problem: Problem, method: AbstractMethod) -> bool | None:
    """Whether the model has a gamma for the scheme, or None if that takes none."""
    if problem.scheme.use_of_flows(problem.model) != Use.TRICK:
        return None
    times = problem.model.parameters.piece_starts()
    problem = method._with_flows(problem)
    return any(np.any(_gamma(problem, t, small=True) != 0) for t in times[times < problem.maturity])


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
        # A label that cannot be saved fails here, before the work.
        (label or "").encode()
        if isinstance(item, Kolmogorov):
            raise ValueError(
                "methods holds Kolmogorov, which takes no steps. Leave it out: it gives the "
                "reference wherever it serves."
            )
    return pairs


def _default_methods(problem: Problem, sweep: bool) -> list[AbstractMethod]:
    """For a problem with its scheme. With order + 1 nodes, a rule is as accurate as the scheme."""
    small = problem.model.noises <= _LOW
    scheme = problem.scheme
    sparse = not (small or scheme.traits.hermite_only)
    points = max(scheme.order + 1, 3) if scheme.stepper.on_tree.normals and small else 3
    methods: list[AbstractMethod] = [Tree(points, sparse=sparse, max_leaves=_MOST_LEAVES)]
    if regresses(problem) and problem.dim > _LOW:
        methods.append(Regression(_SAMPLES))
    if not problem.needs_induction:
        methods.append(Sobol(_SAMPLES))
        if sweep:
            return [*methods, MonteCarlo(_SAMPLES)]
    if small and problem.dim <= _LOW and not problem.nature.only_paths:
        # Recombination shares the tree's compiled step, but the lattice is better going backwards.
        fits = problem.dim < LATTICE_DIM and problem.model.noises < _LOW and not problem.mean_field
        methods.append(Lattice() if fits and not problem.is_linear else Recombination())
    return methods


def _is_key(key: object, label: str, method: AbstractMethod) -> bool:
    if isinstance(key, str):
        return key in (label, type(method).__name__)
    return isinstance(method, key) if isinstance(key, type) else key == method


def _counts(problem: Problem, steps: Given | None, sweep: bool) -> list[int]:
    """The step counts in order, less those that would give the same grid as another."""
    if steps is None:
        least = problem.nature.dates.count or 2
        given = [2 * least] if sweep else [least, 2 * least, 4 * least]
    else:
        # An empty list is refused as no steps are.
        given = np.ravel(steps).tolist() or [0]
    stops = problem.stops()
    distinct = {stops.named(count, problem.maturity).steps: int(count) for count in given}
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
) -> list[Curve]:
    sweep = samples is not None
    found: list[Curve] = []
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
                "method": label or short_name(method, hidden=["samples"] if sweep else []),
            }
            keys = [key for key in own if _is_key(key, names["method"], method)]
            unused = [key for key in unused if key not in keys]
            counts = _counts(problem, own[keys[0]] if keys else None, sweep)
            found.append(Curve(names, scheme, trick, _runs(method, counts, sizes)))
    known = ", ".join(dict.fromkeys(curve.names["method"] for curve in found))
    if unused:
        raise ValueError(f"steps has the key {unused[0]!r}, which is none of these: {known}.")
    if sweep and not any(isinstance(curve.runs[0][0], Sampler) for curve in found):
        raise ValueError(f"samples is given, but none of these samples: {known}. Add Sobol(2**16).")
    return found
