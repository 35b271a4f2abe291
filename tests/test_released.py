"""The two promises: programs written for release 0.1.0 keep working, and its files keep opening.

`released.json` is what `surface()` returned in that release, and the files in `cubature/data`
were written by it. Neither may be regenerated.
"""

import csv
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer.main
from typer.testing import CliRunner

import cubature as cb
import trees
from cubature._cli.app import app

DATA = Path(__file__).parent / "cubature" / "data"


def parameters(function):
    found = inspect.signature(function).parameters.values()
    listed = [[p.name, p.kind.name, repr(p.default).split(" at 0x")[0]] for p in found]
    return [entry for entry in listed if entry[0] != "self"]


def surface():
    """Every public callable's parameters, and every command's flags."""
    calls, flags = {}, {}
    for package in (cb, trees):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            calls[path] = parameters(thing.__init__ if inspect.isclass(thing) else thing)
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    calls[f"{path}.{member}"] = parameters(value) if callable(value) else []
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        flags[name] = sorted(f for p in command.params for f in (*p.opts, *p.secondary_opts))
    return {"calls": calls, "flags": flags}


RELEASED = json.loads((DATA / "released.json").read_text())


def test_released_names_keep_their_parameters():
    now = surface()["calls"]
    for name, old in RELEASED["calls"].items():
        assert name in now, f"{name} is gone"
        new = {p[0]: (place, *p[1:]) for place, p in enumerate(now[name])}
        for place, (parameter, kind, default) in enumerate(old):
            where, kind_now, default_now = new.pop(parameter)
            assert kind == "KEYWORD_ONLY" or (where, kind_now) == (place, kind), (name, parameter)
            # None stands for a default that depends on the other arguments.
            assert default_now in (default, "None") or "empty" in default, (name, parameter)
        assert all("empty" not in default for *_, default in new.values()), name


def test_released_flags_remain():
    now = surface()["flags"]
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now[command])


def shape_of(data):
    return {k: shape_of(v) for k, v in data.items()} if isinstance(data, dict) else None


def contains(new, old):
    return old is None or all(key in new and contains(new[key], old[key]) for key in old)


@pytest.mark.parametrize("command", ["price", "greeks", "tree"])
def test_results_are_still_written_in_version_1(command, tmp_path):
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
    assert (new["format"], new["version"]) == ("cubature-result", 1)
    assert new["inputs"] == old["inputs"]
    del old["method"], old["scheme"]  # price may choose better ones
    assert contains(shape_of(new), shape_of(old))
    np.testing.assert_allclose(new["value"], old["value"], rtol=1e-9)
    old, new = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (DATA / f"result-{command}-v1.csv", tmp_path / "new.csv")
    )
    assert set(old[0]) <= set(new[0])
    np.testing.assert_allclose(*([float(r["value"]) for r in f] for f in (new, old)), rtol=1e-7)


HESTON, CALL = cb.Heston(1, 0.09, 2, 0.09, 0.3, -0.5, 0.02), cb.Call(1.05)
SEED = 2**40 + 5
DIGITS = {
    "MonteCarlo": cb.MonteCarlo(1000, seed=SEED),
    "Sobol": cb.Sobol(1024, seed=SEED),
    "TreeSampling": cb.TreeSampling(1024, seed=SEED),
    "tbba": cb.TreeSampling(1024, sampler="tbba", seed=SEED),
}


def digits(name):
    return float(cb.expectation(HESTON, CALL, 1.0, steps=3, method=DIGITS[name]))


@pytest.mark.parametrize("name", DIGITS)
def test_a_seed_gives_its_released_digits(name):
    assert digits(name) == pytest.approx(RELEASED["digits"][name], abs=1e-13)
