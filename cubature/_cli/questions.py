"""The commands that ask about the diffusion itself: `exit-time`, `law` and `paths`."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import cubature as cb
from cubature._cli import cache, saved
from cubature._cli.options import TABLES, UNCONVERGED, Picture, check_target, choice, ending_of
from cubature._core import files, tables
from cubature._files import problem_file
from cubature._files.problem_file import Specification
from cubature._pricing.exit_time import SIDES, ExitTime
from cubature._pricing.law import Law
from cubature._studies import records
from cubature._studies.records import Data

# A quantity has its name, its value and its error.
Row = tuple[str, float, float]

_QUANTILES = "0.05,0.5,0.95"
# Sampled paths need many steps to look like paths, and a tree few to have paths that can be drawn.
_PATH_STEPS = 200
_TREE_STEPS = 2


def _numbers(option: str, text: str | None) -> np.ndarray:
    try:
        return np.array([float(part) for part in text.split(",")] if text else [])
    except ValueError:
        raise ValueError(f"{option} is {text!r}; pass numbers, as in 0.1,0.5,0.9.") from None


def _labelled(label: str, at: np.ndarray, values: Data, errors: Data) -> list[Row]:
    return [(f"{label} {x:g}", float(v), float(e)) for x, v, e in np.broadcast(at, values, errors)]


def _of_exit(found: ExitTime, times: np.ndarray, shares: np.ndarray) -> Iterator[Row]:
    yield from found._rows()
    if len(shares):
        yield from _labelled("quantile", shares, found.quantile(shares), found.errors["quantile"])
    if not len(times):
        return
    for side in found._sides():
        yield from _labelled(f"{side} by", times, found.cdf(times, side), found.errors["cdf"])
        density = found.pdf(times, side)
        yield from _labelled(f"density of {side} at", times, density, found.errors["pdf"])


def _of_law(found: Law, places: np.ndarray, shares: np.ndarray) -> Iterator[Row]:
    for i, name in enumerate(found.names):
        mean = found.expectation(lambda x, i=i: x[i])
        yield f"mean of {name}", float(mean), float(mean.error)
        atoms = found.atoms(i)
        yield from ((f"P({name} = {x:g})", mass, 10 * found.tol) for x, mass in atoms.items())
        if len(shares):
            x = found.quantile(shares, i)
            density = np.where(np.isin(x, [*atoms]), np.inf, found._roughly().pdf(x, i))
            errors = found.tol / np.maximum(density, 1e-300)
            yield from _labelled(f"{name}, quantile", shares, x, errors)
    if len(places):
        for place, chance in np.broadcast(places, found.cdf(places)):
            yield f"P({found.names[0]} <= {place:g})", float(chance), found.tol


@dataclass
class Inquiry:
    """One command on one problem. Its methods return the exit code."""

    command: str
    source: str
    sets: list[str] | None
    output: Path | None
    picture: Picture

    def _loaded(self, needs: Sequence[str], **flags: Data) -> Specification:
        endings = (".csv",) if self.command == "paths" else TABLES
        check_target("--output", self.output, endings, self.source)
        given = {name: value for name, value in flags.items() if value is not None}
        spec = problem_file.load(self.source, self.sets or (), [n for n in needs if n not in given])
        if spec.starts is not None:
            raise ValueError(
                f"starts is given, and {self.command} takes the model's one start. Remove it."
            )
        cache.keep_compiled_code()
        return replace(spec, **given)

    def _emit(
        self, spec: Specification, inputs: dict[str, Data], rows: Iterator[Row], json: bool
    ) -> int:
        # The rows are computed as they are read, and warn of any that miss the tolerance.
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = tables.of_quantities(rows)
        messages = dict.fromkeys(str(each.message) for each in caught)
        for message in messages:
            warnings.warn(message, stacklevel=1)
        converged = not any(message.startswith("not converged") for message in messages)

        common = saved.heading(self.command, spec.label, inputs)
        common |= {"converged": converged, "versions": records.versions()}
        stored = common | {"quantities": table.records()}
        title = f"{spec.label}: {self.command}"
        notes = [] if converged else ["NOT converged"]
        lines = [title, *table.lines(headings=False), *(f"  {note}" for note in notes)]
        print(records.as_json(stored).rstrip() if json else "\n".join(lines))
        ending = ending_of(self.output)
        if ending == ".tex":
            files.written(table.to_latex([title, *notes]), self.output)
        elif ending == ".json":
            files.written(records.as_json(stored), self.output)
        elif ending == ".csv":
            files.written(records.as_csv(table.records(), common), self.output)
        return 0 if converged else UNCONVERGED

    def exit_time(
        self,
        levels: Sequence[str | None],
        at: str | None,
        shares: str | None,
        tol: Data,
        json: bool,
    ) -> int:
        spec = self._loaded((), tol=tol)
        times = _numbers("--at", at)
        probabilities = _numbers("--quantile", shares)
        sides = spec.exit or {side: getattr(spec.payoff, side, None) for side in SIDES}
        for side, text in zip(SIDES, levels, strict=True):
            if text:
                sides[side] = problem_file.level(text, f"--{side}")
        if all(level is None for level in sides.values()):
            raise ValueError(
                "no barrier is given. Pass --lower or --upper, or add an [exit] table."
            )
        found = cb.exit_time(spec.model, **sides, tol=spec.tol)
        inputs = {"model": spec.model, "exit": sides, "tol": spec.tol}
        code = self._emit(spec, inputs, _of_exit(found, times, probabilities), json)
        self.picture.draw(found)
        return code

    def law(
        self, stationary: bool, at: str | None, shares: str | None, tol: Data, json: bool
    ) -> int:
        spec = self._loaded(["maturity"], tol=tol, maturity=np.inf if stationary else None)
        places = _numbers("--at", at)
        probabilities = _numbers("--quantile", shares or _QUANTILES)
        found = cb.law(spec.model, spec.maturity, tol=spec.tol)
        # JSON has no infinite number.
        maturity = "inf" if spec.maturity == np.inf else spec.maturity
        inputs = {"model": spec.model, "maturity": maturity, "tol": spec.tol}
        code = self._emit(spec, inputs, _of_law(found, places, probabilities), json)
        self.picture.draw(found)
        return code

    def paths(self, steps: int | None, scheme: str | None, method: str | None) -> int:
        named = {"scheme": scheme, "method": method}
        chosen = {name: text and choice(name, text) for name, text in named.items()}
        spec = self._loaded(["maturity"], steps=steps, **chosen)
        usual = _TREE_STEPS if isinstance(spec.method, cb.Tree) else _PATH_STEPS
        settings: Data = {"method": spec.method} if spec.method else {}
        settings |= {"steps": usual if spec.steps is None else spec.steps, "scheme": spec.scheme}
        found = cb.paths(spec.model, spec.maturity, **settings)
        print(f"{spec.label}: {found}")
        if self.output:
            files.written(found._table().to_csv(), self.output)
        self.picture.draw(found)
        return 0
