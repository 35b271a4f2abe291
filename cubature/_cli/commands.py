"""What the commands do."""

import contextlib
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cubature._cli import cache, saved
from cubature._cli.options import (
    GRAPHS,
    INTERRUPTED,
    TABLES,
    UNCONVERGED,
    Picture,
    check_target,
    choice,
    connected,
    ending_of,
)
from cubature._core import files
from cubature._core.tables import Table, with_error
from cubature._core.tracing import in_float64
from cubature._files import problem_file
from cubature._methods.base import AbstractMethod
from cubature._methods.context import Context
from cubature._methods.paths.cluster import Client
from cubature._methods.recombination import Recombination
from cubature._methods.tree import Tree
from cubature._pricing.derivatives import derivatives
from cubature._pricing.expectation import expectation
from cubature._pricing.explicit import tree
from cubature._pricing.flows import flows
from cubature._pricing.greeks import differentiated
from cubature._pricing.price import priced
from cubature._refinement.request import Request
from cubature._results.greeks import Greeks
from cubature._results.result import Result
from cubature._studies import records
from cubature._studies.comparison import Comparison
from cubature._studies.records import Data

# A value's row of a CSV file begins with these.
_NUMBERS = ("value", "stderr", "error")
# After --wrt, this asks for the default of `derivatives`.
_ALL = "all"


def show(file: Path, picture: Picture, output: Path | None) -> None:
    check_target("--output", output, TABLES, str(file))
    text = saved.shown(file)
    if text is not None:
        if picture.path or output:
            raise ValueError(
                f"{file} is no comparison. For a picture or a table, run its command again on "
                "the saved JSON file, with --plot or --output."
            )
        print(text)
        return
    table = Comparison.load(file)
    print(table)
    if output:
        table._save(output)
    picture.draw(table)


def show_flows(source: str, sets: list[str] | None, output: Path | None) -> None:
    check_target("--output", output, (".tex",), source)
    spec = problem_file.load(source, sets or (), needs=())
    maturity = float(np.max(spec.maturity or 0))
    found = flows(spec.model, maturity if 0 < maturity < np.inf else 1.0)
    print(f"{spec.label}: flows\n{found}")
    found.to_latex(output)


@dataclass
class Command:
    """One command on one problem. Its methods return the exit code."""

    command: str
    source: str
    sets: list[str] | None
    json: bool
    output: Path | None
    picture: Picture | None
    address: str | None

    def __post_init__(self) -> None:
        endings = TABLES + GRAPHS if self.command == "tree" else TABLES
        check_target("--output", self.output, endings, self.source)
        self.spec = problem_file.load(self.source, self.sets or ())
        maturity = self.spec.maturity
        if np.ndim(maturity) and self.command in ("tree", "compare"):
            raise ValueError(
                f"maturity is {np.asarray(maturity).tolist()}, and {self.command} takes one. Add "
                f"--set maturity={np.max(maturity):g}, or use price or greeks."
            )
        if self.spec.starts is not None and self.command in ("tree", "compare"):
            raise ValueError(
                f"starts is given, and {self.command} takes the model's one start. Remove it, or "
                "use price or greeks."
            )
        cache.keep_compiled_code()

    def named(self, scheme: str | None, method: str | None, **numbers: float | None) -> "Command":
        """With what the flags say, in place of what the file does."""
        flags: dict[str, Data] = {
            "scheme": scheme and choice("scheme", scheme),
            "method": method and choice("method", method),
            **numbers,
        }
        given = {name: value for name, value in flags.items() if value is not None}
        self.spec = replace(self.spec, **given)
        return self

    def _request(self, budget: float, client: Client | None) -> Request:
        spec = self.spec
        return Request(spec.tol, spec.steps, spec.scheme, spec.method, budget, Context(client))

    def _draw(self, drawable: Data) -> None:
        if self.picture:
            self.picture.draw(drawable)

    def _cluster(self) -> contextlib.AbstractContextManager[Client | None]:
        return connected(self.address) if self.address else contextlib.nullcontext()

    def _emit(
        self,
        text: str,
        found: Result | Greeks,
        table: Table,
        more: dict[str, Data],
        graph: Data = None,
    ) -> int:
        """Print the `text`, and write the file. CSV holds the `table`, and JSON `more` numbers."""
        result = found.result if isinstance(found, Greeks) else found
        common = saved.account(self.command, self.spec, result)
        ending = ending_of(self.output)
        numbers = {n: records.describe(getattr(result, n)) for n in ("value", "error", "stderr")}
        if result.z is not None:
            numbers |= {name: records.describe(getattr(result, name)) for name in ("z", "z_error")}
        stored = common | numbers | more
        print(records.as_json(stored).rstrip() if self.json else text)
        if ending == ".json":
            files.written(records.as_json(stored | (graph or {})), self.output)
        elif ending == ".csv":
            files.written(records.as_csv(table.records(), common), self.output)
        elif ending == ".tex":
            found.to_latex(self.output)
        return UNCONVERGED if result._falls_short else 0

    def compare(
        self,
        steps: str | None,
        schemes: list[str] | None,
        methods: list[str] | None,
        smooth: bool,
        samples: str | None,
        wrt: list[str] | None,
    ) -> int:
        from cubature._studies.compare import compare

        spec = self.spec
        keys = [_names(key) for key in wrt or ()]
        chosen = []
        own_steps: dict[Data, Data] = {}
        for given in methods or ():
            text, at, counts = given.partition("@")
            method = choice("method", text)
            chosen.append(method)
            if at:
                own_steps[method] = _whole_numbers(f"what follows {text}@", counts)
        common_steps = spec.steps if steps is None else _whole_numbers("--steps", steps)
        if own_steps:
            own_steps[AbstractMethod] = common_steps
        with self._cluster() as client:
            table = compare(
                spec.model,
                spec.payoff,
                spec.maturity,
                steps=own_steps or common_steps,
                schemes=[choice("scheme", text) for text in schemes] if schemes else spec.scheme,
                methods=chosen or spec.method,
                samples=None if samples is None else _whole_numbers("--samples", samples),
                wrt=keys[0] if len(keys) == 1 else keys or None,
                smooth=smooth,
                label=spec.label,
                save=self.output,
                client=client,
            )
        print(table.to_json().rstrip() if self.json else table)
        self._draw(table)
        return 0 if table.complete else INTERRUPTED

    def _tree_settings(
        self, points: int | None, recombine: bool, any_method: bool
    ) -> dict[str, Data]:
        spec = self.spec
        method: Data = spec.method
        if not any_method and not isinstance(method, Tree | Recombination):
            method = Tree()
        if recombine and isinstance(method, Tree):
            points_named = None if method.points == Tree().points else method.points
            method = Recombination(points=points_named, sparse=method.sparse)
        if recombine and not isinstance(method, Recombination):
            raise ValueError(
                f"--recombine asks for Recombination, but --method is {method}. Leave one out."
            )
        if points is not None and not hasattr(method, "points"):
            raise ValueError(
                f"--points is {points}, but {type(method).__name__} takes none. Leave it out."
            )
        # With more noises than four, two steps have too many leaves to draw.
        few = 2 if getattr(spec.model, "noises", 1) <= 4 else 1
        return {
            "steps": few if spec.steps is None else spec.steps,
            "scheme": spec.scheme or method._scheme(),
            "method": method if points is None else replace(method, points=points),
        }

    def tree(
        self,
        points: int | None,
        recombine: bool,
        smooth: bool,
        any_method: bool,
        wrt: list[str] | None,
    ) -> int:
        spec = self.spec
        settings = self._tree_settings(points, recombine, any_method)
        ending = ending_of(self.output)
        drawn = None
        graph = None
        with self._cluster() as client:
            if ending in GRAPHS or (self.picture and self.picture.path):
                drawn = tree(spec.model, spec.maturity, **settings)
            if drawn and self.output and ending in GRAPHS:
                drawn.save(self.output)
            problem = spec.model, spec.payoff, spec.maturity
            found: Result | Greeks
            if wrt:
                keys = None if wrt == [_ALL] else [_names(key) for key in wrt]
                found = derivatives(*problem, smooth=smooth, wrt=keys, client=client, **settings)
            else:
                found = expectation(*problem, smooth=smooth, client=client, **settings)
            if ending == ".json" and isinstance(settings["method"], Tree | Recombination):
                try:
                    graph = (drawn or tree(spec.model, spec.maturity, **settings)).node_link_data()
                except ValueError as refusal:
                    warnings.warn(
                        f"{self.output} holds the value but no graph: {refusal}", stacklevel=1
                    )
        if isinstance(found, Greeks):
            title = f"{spec.label}: the undiscounted expectation, and its derivatives by"
            more = {"derivatives": _listed(found, "stderr")}
            code = self._emit(f"{title}\n{found}", found, found._table(), more, graph)
        else:
            code = self._emit_tree(found, graph)
        self._draw(drawn)
        return code

    def _emit_tree(self, result: Result, graph: Data) -> int:
        spec = self.spec
        table = result._table({}).only(_NUMBERS)
        *values, summary = repr(result).splitlines()
        more = {}
        claim = getattr(spec.payoff, "payoff", spec.payoff)
        strikes = records.describe(getattr(claim, "strike", 0.0))
        if np.ndim(strikes):
            more["strike"] = strikes
            table = table.with_data({"strike": strikes})
            values = [f"strike {k:<10.10g} {v}" for k, v in zip(strikes, values, strict=True)]
        more["levels"] = [level._asdict() for level in result.levels]
        title = f"{spec.label}: the undiscounted expectation of the discrete scheme"
        lines = [title, *values, summary]
        if result.levels:
            lines.append("\n    time   children   points  patches  residual")
            lines += [
                "{:8.4g} {:10,} {:8,} {:8,} {:9.0e}".format(*level) for level in result.levels
            ]
        return self._emit("\n".join(lines), result, table, more, graph)

    def price(self, budget: float) -> int:
        spec = self.spec
        with self._cluster() as client:
            request = self._request(budget, client)
            result = in_float64(priced)(
                request, spec.model, spec.payoff, spec.maturity, spec.starts
            )
            is_single = not np.ndim(result.value)
            beside = result._beside(quickly=is_single)
        text = f"{spec.label}: price\n{result}"
        if is_single and np.isfinite(beside.get("implied_vol", np.nan)):
            volatility = with_error(float(result.implied_vol), float(result.implied_vol_error))
            text += f"\n  implied volatility {volatility}"
        more = records.describe({**beside, "missed": result.missed})
        code = self._emit(text, result, result._table(beside).only([*_NUMBERS, *more]), more)
        # The table has given the warnings already.
        with warnings.catch_warnings(action="ignore"):
            self._draw(result)
        return code

    def greeks(self, wrt: list[str] | None, budget: float) -> int:
        spec = self.spec
        keys = [_names(key) for key in wrt] if wrt else None
        with self._cluster() as client:
            request = self._request(budget, client)
            found = in_float64(differentiated)(
                request, spec.model, spec.payoff, spec.maturity, keys, spec.starts
            )
        text = f"{spec.label}: the price, and its derivatives by\n{found}"
        table = found._table()
        quotes = found.result.quotes
        if np.ndim(found.price) and quotes:
            axes: dict[str, Data] = {
                "starts": quotes.starts,
                "maturities": quotes.maturity,
                "strikes": quotes.strike,
            }
            listed = (f"{name} {np.asarray(a).tolist()}" for name, a in axes.items() if np.ndim(a))
            text += f"\n  the first indices run over the {', then '.join(listed)}"
            labels = quotes.labels(found.price.shape)
            table = table.with_data({name: _by_row(found, a) for name, a in labels.items()})
        return self._emit(text, found, table, {"derivatives": _listed(found, "error")})


def _listed(found: Greeks, bar: str) -> list[dict[str, Data]]:
    """The derivatives for JSON, each with its "error" or its "stderr"."""
    bars = getattr(found, bar)
    return [
        {"wrt": np.ravel(key).tolist(), "value": value.tolist(), bar: bars[key].tolist()}
        for key, value in found.items()
    ]


def _by_row(found: Greeks, labels: np.ndarray) -> list[float]:
    """For each row, the label of the price that it belongs to. The price's axes come first."""
    arrays = [found.price, *(array for _, array in found.items())]
    indices = (index for array in arrays for index in np.ndindex(array.shape))
    return [float(labels[index[: labels.ndim]]) for index in indices]


def _whole_numbers(name: str, text: str) -> list[int]:
    try:
        return [int(count) for count in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} is {text!r}; pass whole numbers, as in 1,2,4,8.") from None


def _names(text: str) -> tuple[str, ...]:
    """A comma within brackets belongs to an index."""
    return tuple(name.strip() for name in re.split(r",(?![^\[]*\])", text))
