"""The commands that ask about the diffusion itself: `exit-time`, `law` and `paths`."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import cubature as cb
from cubature._cli import cache, saved
from cubature._cli.choices import choice
from cubature._cli.targets import TABLES, UNCONVERGED, Picture, check_target, ending_of
from cubature._core import files, tables
from cubature._files import problem_file
from cubature._files.problem_file import Specification
from cubature._pricing.exit_time import SIDES, ExitTime
from cubature._pricing.law import Law
from cubature._results.result import with_error
from cubature._studies import records
from cubature._studies.records import Data

Row = tuple[str, float, float]  # a quantity, its value and its error

_QUANTILES = "0.05,0.5,0.95"
_PATH_STEPS, _TREE_STEPS = 200, 2  # enough for a picture, and few enough for one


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
    for side in found._sides() if len(times) else ():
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
    for x, chance in np.broadcast(places, found.cdf(places)) if len(places) else ():
        yield f"P({found.names[0]} <= {x:g})", float(chance), found.tol


@dataclass
class Question:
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
        self, spec: Specification, inputs: dict[str, Data], rows: Callable[[], Data], json: bool
    ) -> int:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = list(rows())
        for message in (messages := dict.fromkeys(str(each.message) for each in caught)):
            warnings.warn(message, stacklevel=1)
        converged = not any(message.startswith("not converged") for message in messages)
        common = saved.heading(self.command, spec.label, inputs)
        common |= {"converged": converged, "versions": records.versions()}
        named = [dict(zip(("quantity", "value", "error"), row, strict=True)) for row in found]
        stored, (labels, values, errors) = common | {"quantities": named}, zip(*found, strict=True)
        numbers, width = tables.aligned([*map(with_error, values, errors)]), max(map(len, labels))
        lines = [f"{spec.label}: {self.command}"]
        lines += [f"{name:<{width}}  {text}" for name, text in zip(labels, numbers, strict=True)]
        lines += ["  NOT converged"] * (not converged)
        print(records.as_json(stored).rstrip() if json else "\n".join(lines))
        if ending_of(self.output) == ".tex":
            columns = {
                "quantity": [*map(tables.escaped, labels)],
                "value": tables.supported(values, errors),
                "error": [*map(tables.small, errors)],
            }
            tables.latex(columns, 1, [lines[0], *["NOT converged"] * (not converged)], self.output)
        elif self.output:
            is_json = ending_of(self.output) == ".json"
            text = records.as_json(stored) if is_json else records.as_csv(named, common)
            files.written(text, self.output)
        return 0 if converged else UNCONVERGED

    def exit_time(
        self,
        levels: Sequence[str | None],
        at: str | None,
        shares: str | None,
        tol: Data,
        json: bool,
    ) -> int:
        spec, asked = (
            self._loaded((), tol=tol),
            (_numbers("--at", at), _numbers("--quantile", shares)),
        )
        sides = spec.exit or {side: getattr(spec.payoff, side, None) for side in SIDES}
        for side, text in zip(SIDES, levels, strict=True):
            sides |= {side: problem_file.level(text, f"--{side}")} if text else {}
        if all(level is None for level in sides.values()):
            raise ValueError(
                "no barrier is given. Pass --lower or --upper, or add an [exit] table."
            )
        found = cb.exit_time(spec.model, **sides, tol=spec.tol)
        inputs = {"model": spec.model, "exit": sides, "tol": spec.tol}
        code = self._emit(spec, inputs, lambda: _of_exit(found, *asked), json)
        self.picture.draw(found)
        return code

    def law(
        self, stationary: bool, at: str | None, shares: str | None, tol: Data, json: bool
    ) -> int:
        spec = self._loaded(["maturity"], tol=tol, maturity=np.inf if stationary else None)
        asked = _numbers("--at", at), _numbers("--quantile", shares or _QUANTILES)
        found = cb.law(spec.model, spec.maturity, tol=spec.tol)
        maturity = "inf" if spec.maturity == np.inf else spec.maturity  # JSON has no such number
        inputs = {"model": spec.model, "maturity": maturity, "tol": spec.tol}
        code = self._emit(spec, inputs, lambda: _of_law(found, *asked), json)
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
            columns = found.columns()
            lines = zip(*(column.tolist() for column in columns.values()), strict=True)
            rows = (",".join(map(str, line)) + "\n" for line in (columns, *lines))
            files.written("".join(rows), self.output)
        self.picture.draw(found)
        return 0
