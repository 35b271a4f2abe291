"""The two promises: programs written for the release keep working, and stored files keep opening.

The files in `cubature/data` were written at commit 4d625e5, and those in its folders at the commits
that name them. None of them may be regenerated. `74f9fbb/released.json` lists what the manual of
that release documents, with the kind and the default of each parameter, and each command's flags.
"""

import csv
import inspect
import json
from functools import cache
from pathlib import Path

import networkx
import numpy as np
import pytest
import typer.main
from scipy.stats import norm
from typer.testing import CliRunner

import cubature as cb
import trees
from cubature._cli.app import app
from cubature._files import problem_file

DATA = Path(__file__).parent / "cubature" / "data"
VERSION_1 = DATA / "4025ce3"
VERSION_2 = DATA / "74f9fbb"
RELEASED = json.loads((VERSION_2 / "released.json").read_text())

# The attributes that the manual lists for what the calls return.
ATTRIBUTES = {
    "cubature.price()": """value stderr scheme method steps smooth paths seconds levels z z_error
        error converged missed order""",
    "cubature.greeks()": "price delta gamma vega error stderr missed converged result",
    "cubature.flows()": "gamma closed fields solutions notes states time",
    "cubature.paths()": "times states weights",
    "cubature.tree()": "states weights steps names",
    "cubature.compare()": "rows skipped reference inputs versions label complete",
}
KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional_only",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "either",
    inspect.Parameter.VAR_POSITIONAL: "var_positional",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
    inspect.Parameter.VAR_KEYWORD: "var_keyword",
}


@cache
def returned(call):
    model = cb.BlackScholes(1, 0.2)
    problem = model, cb.Call(1), 1
    makers = {
        "price()": lambda: cb.price(*problem),
        "greeks()": lambda: cb.greeks(*problem),
        "law()": lambda: cb.law(model, 1),
        "exit_time()": lambda: cb.exit_time(model, 0.5, 2),
        "flows()": lambda: cb.flows(cb.SDE.from_text("dX = dW", {"X": 0})),
        "paths()": lambda: cb.paths(model, 1, steps=1),
        "tree()": lambda: cb.tree(model, 1, steps=1),
        "compare()": lambda: cb.Comparison.load(VERSION_2 / "comparison.json"),
    }
    return makers[call]()


def named(path):
    """What has this dotted name. `law().cdf` is a member of what `law` returns."""
    package, name, *members = path.split(".")
    if name.endswith("()"):
        thing = type(returned(name))
    else:
        thing = getattr({"cubature": cb, "trees": trees}[package], name)
    return getattr(thing, members[0]) if members else thing


def parameters(thing):
    if not callable(thing):
        return {}
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return {name: parameter for name, parameter in found.items() if name != "self"}


def is_same_default(now, released):
    if isinstance(now, cb.AbstractMethod | cb.AbstractScheme):
        # One of these may gain a setting, which its repr would show.
        return now == eval(released, {name: getattr(cb, name) for name in cb.__all__})
    return repr(now).split(" at 0x")[0] == released


def test_released_names_are_exported():
    exported = {f"{package.__name__}.{name}" for package in (cb, trees) for name in package.__all__}
    assert set(RELEASED["names"]) - exported == set()


def test_released_calls_keep_their_parameters():
    for path, released in RELEASED["calls"].items():
        now = parameters(named(path))
        places = list(now)
        for place, (name, kind, default) in enumerate(released):
            assert name in now, (path, name)
            parameter = now.pop(name)
            if kind != "keyword":
                assert (places.index(name), KINDS[parameter.kind]) == (place, kind), (path, name)
            if default is not None:
                assert is_same_default(parameter.default, default), (path, name)
        assert [name for name, new in now.items() if new.default is new.empty] == [], path


@pytest.mark.parametrize("call", ATTRIBUTES)
def test_released_results_keep_their_attributes(call):
    found = returned(call.removeprefix("cubature."))
    assert [name for name in ATTRIBUTES[call].split() if not hasattr(found, name)] == []


def test_released_flags_remain():
    root = typer.main.get_command(app)
    commands = {"": root, **root.commands}
    for name, flags in RELEASED["flags"].items():
        now = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(flags) - now == set(), name


def run(*arguments):
    outcome = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert outcome.exit_code == 0, outcome.exception
    return outcome.stdout


def stored(path):
    return json.loads(path.read_text("utf-8"))


def without_nulls(table):
    return {key: value for key, value in table.items() if value is not None}


def shape_of(data):
    return {k: shape_of(v) for k, v in data.items()} if isinstance(data, dict) else None


def contains(new, old):
    return old is None or all(key in new and contains(new[key], old[key]) for key in old)


@pytest.mark.parametrize("command", ["price", "greeks", "tree"])
def test_results_keep_their_keys_and_columns(command, tmp_path):
    """Scripts read these files, so every key and column stays, with the same numbers."""
    problem = tmp_path / "call.toml"
    problem.write_text(
        'maturity = 1\n[model]\ntype = "BlackScholes"\nspot = 1\nsigma = 0.3\n'
        '[payoff]\ntype = "Call"\nstrike = [0.9, 1.1]\n'
    )
    for ending in ("json", "csv"):
        arguments = [command, str(problem), "--output", str(tmp_path / f"new.{ending}")]
        assert CliRunner().invoke(app, arguments).exit_code == 0
    old, new = (
        json.loads(path.read_text())
        for path in (DATA / f"result-{command}-v1.json", tmp_path / "new.json")
    )
    assert (new["format"], new["version"]) == ("cubature-result", 3)
    assert without_nulls(new["inputs"]) == without_nulls(old["inputs"])
    del old["method"], old["scheme"]  # price may choose better ones
    assert contains(shape_of(new), shape_of(old))
    np.testing.assert_allclose(new["value"], old["value"], rtol=1e-9)
    old, new = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (DATA / f"result-{command}-v1.csv", tmp_path / "new.csv")
    )
    assert set(old[0]) <= set(new[0])
    np.testing.assert_allclose(*([float(r["value"]) for r in f] for f in (new, old)), rtol=1e-7)


@pytest.mark.parametrize("ending", ["json", "csv"])
@pytest.mark.parametrize("folder", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_a_released_comparison_opens_whole(folder, ending, tmp_path):
    old = stored(folder / "comparison.json")
    table = cb.Comparison.load(folder / f"comparison.{ending}")
    for name in "label", "inputs", "reference", "versions", "skipped", "complete":
        assert getattr(table, name) == old[name]
    for row, old_row in zip(table.rows, old["rows"], strict=True):
        settings = old_row.pop("settings")
        columns = {"points": "", "support": None, "evaluations": None}
        columns = {name: settings.pop(name, absent) for name, absent in columns.items()}
        columns["quantity"] = old["inputs"].get("wrt", "")
        uncounted = {"edge_share": None, "dominant_paths": None}
        assert vars(row) == old_row | columns | uncounted | {"settings": settings}

    table.to_csv(tmp_path / "again.csv")
    table.to_json(tmp_path / "again.json")
    assert cb.Comparison.load(tmp_path / f"again.{ending}") == table


@pytest.mark.parametrize("ending", ["json", "csv"])
@pytest.mark.parametrize(
    "name",
    [
        *(f"4025ce3/{name}" for name in ("surface", "greeks", "tree")),
        *(f"74f9fbb/{name}" for name in ("starts", "greeks", "exit-time", "law")),
    ],
)
def test_a_released_result_is_shown_with_its_digits(name, ending):
    old = stored(DATA / f"{name}.json")
    entries = old.get("quantities") or [old, *old.get("derivatives", [])]
    values = np.concatenate([np.ravel(entry["value"]) for entry in entries])
    lines = run("show", DATA / f"{name}.{ending}").splitlines()[1 : 1 + len(values)]
    shown = [float(line.partition(" ±")[0].split()[-1]) for line in lines]
    assert shown == pytest.approx(values, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("edit", "added"),
    [(str.upper, ""), (lambda name: f"{name} ", ""), (str, ",Start date")],
    ids=["capitals", "spaces", "a column of the user's"],
)
def test_the_starts_are_shown_under_an_edited_header(edit, added, tmp_path):
    header, *rows = (VERSION_2 / "starts.csv").read_text("utf-8").splitlines()
    header = ",".join(map(edit, header.split(","))) + added
    (tmp_path / "edited.csv").write_text("\n".join([header, *(f"{row},May" for row in rows)]))
    shown = run("show", tmp_path / "edited.csv")
    assert shown.lower() == run("show", VERSION_2 / "starts.csv").lower()
    assert "start spot 90" in shown.lower()


@pytest.mark.parametrize("source", ["problem.toml", "tree.json"])
def test_a_released_equation_as_text_runs_again(source):
    """The exact tree of Euler's scheme is a finite sum, which no later change may move."""
    found = json.loads(run("tree", VERSION_1 / source, "--scheme", "Euler", "--json"))
    old = stored(VERSION_1 / "tree.json")
    assert found["value"] == pytest.approx(old["value"], rel=1e-12)
    assert without_nulls(found["inputs"]) == without_nulls(old["inputs"])


@pytest.mark.parametrize("source", ["bsde.toml", "starts.json"])
def test_in_a_released_file_the_rate_still_discounts_on_top_of_a_driver(source, tmp_path):
    spots = np.array([90, 100])
    high = (np.log(spots / 100) + 0.05) / 0.2 + 0.1
    black = spots * norm.cdf(high) - 100 * np.exp(-0.05) * norm.cdf(high - 0.2)
    run("price", VERSION_2 / source, "--output", tmp_path / "new.json")
    assert stored(tmp_path / "new.json")["value"] == pytest.approx(black * np.exp(-0.03), abs=1e-3)
    again = json.loads(run("price", tmp_path / "new.json", "--json"))
    assert again["value"] == pytest.approx(black * np.exp(-0.03), abs=1e-3)


def test_in_a_released_file_noises_with_no_correlation_are_still_independent(tmp_path):
    problem = tmp_path / "pair.toml"
    text = """maturity = 1
        payoff = {type = "Payoff", expression = "(X + Y)^2 + K"}
        [model]
        type = "SDE"
        equations = ["dX = dW1", "dY = dW2"]
        start = {X = 0, Y = 0}
        params = {K = 3}"""
    problem.write_text(f"version = 2\n{text}")
    with pytest.warns(UserWarning, match="taken to be independent"):
        old = problem_file.load(str(problem))
    assert cb.expectation(old.model, old.payoff, 1, steps=1).value == pytest.approx(5)
    problem.write_text(text)
    with pytest.raises(ValueError, match="correlation=0"):
        problem_file.load(str(problem))


@pytest.mark.parametrize("version", ["", "version = 3"])
def test_a_new_file_must_say_whether_it_does(version, tmp_path):
    problem = tmp_path / "bsde.toml"
    problem.write_text((VERSION_2 / "bsde.toml").read_text().replace("version = 2", version))
    with pytest.raises(ValueError, match="discount is not given"):
        CliRunner().invoke(app, ["price", str(problem)], catch_exceptions=False)
    found = json.loads(
        run("price", problem, "--set", "discount=false", "--set", "c=0.05", "--json")
    )
    assert found["value"][1] == pytest.approx(10.4506, abs=1e-3)


@pytest.mark.parametrize("source", ["exit.toml", "exit-time.json"])
def test_a_released_exit_time_runs_again(source):
    """With the drift 1/2, the scale function is exp(-x)."""
    found = json.loads(run("exit-time", VERSION_2 / source, "--json"))
    chances = {row["quantity"]: row["value"] for row in found["quantities"]}
    assert chances["chance of upper"] == pytest.approx((np.e - 1) / (np.e - np.exp(-2)), abs=1e-8)
    assert contains(shape_of(found), shape_of(stored(VERSION_2 / "exit-time.json")))


def test_a_released_law_runs_again():
    found = json.loads(run("law", VERSION_2 / "law.json", "--json"))
    values = {row["quantity"]: row["value"] for row in found["quantities"]}
    assert values["X, quantile 0.95"] == pytest.approx(norm.ppf(0.95, 0.5), abs=1e-4)


@pytest.mark.parametrize("ending", ["json", "graphml", "gexf"])
def test_a_graph_is_written_as_it_was_released(ending, tmp_path):
    def read(path):
        if ending == "json":
            return networkx.node_link_graph(json.loads(path.read_text()), edges="edges")
        return getattr(networkx, f"read_{ending}")(path)

    written = tmp_path / f"tree.{ending}"
    arguments = ["tree", str(VERSION_1 / "problem.toml"), "--scheme", "Euler", "--output", written]
    assert CliRunner().invoke(app, map(str, arguments)).exit_code == 0
    old, new = read(VERSION_1 / written.name), read(written)
    assert set(old.edges) == set(new.edges)
    for node, data in old.nodes(data=True):
        assert {key: new.nodes[node][key] for key in data} == pytest.approx(data, abs=1e-13)


def test_a_released_formula_opens():
    assert cb.Formula.load(VERSION_1 / "formula.json").degree == 5
