import csv
import json
import os
import subprocess
import sys
import threading

import networkx as nx
import pytest

BS = """version = 1
maturity = 1
model = {type = "BlackScholes", spot = 100, sigma = 0.15, rate = 0.03}
payoff = {type = "Call", strike = 100}
"""
PRICE = 7.485087593912603  # BENCHOP (von Sydow et al., 2015)


@pytest.fixture
def cubature(tmp_path):
    (tmp_path / "bs.toml").write_text(BS)
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run(line, code=0, python=()):
        done = subprocess.run(
            [sys.executable, *python, "-m", "cubature", *line.split()],
            cwd=tmp_path,
            env=environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


def test_help_and_examples_do_not_import_jax(cubature):
    done = cubature("example sabr", python=["-X", "importtime"])
    assert "volvol = 0.4" in done.stdout
    assert "jax" not in done.stderr
    assert "greeks" in cubature("--help").stdout


@pytest.mark.slow
def test_an_example_runs_as_a_file(cubature, tmp_path):
    (tmp_path / "p.toml").write_text(cubature("example generalized-sabr").stdout)
    printed = json.loads(cubature("tree p.toml --steps 1 --json --plot t.png").stdout)
    assert printed["value"] == pytest.approx(0.15267861234683, abs=1e-12)
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_price_carries_its_inputs(cubature, tmp_path):
    printed = json.loads(
        cubature("price bs.toml --set spot=200 --set strike=200 --json --output p.csv").stdout
    )
    assert printed["value"] == pytest.approx(2 * PRICE, abs=1e-11)
    assert (printed["inputs"]["model"]["spot"], printed["converged"], printed["version"]) == (
        200,
        True,
        3,
    )
    with open(tmp_path / "p.csv") as file:
        assert float(next(csv.DictReader(file))["value"]) == printed["value"]


def test_greeks_and_the_exit_code_when_unconverged(cubature):
    done = cubature("greeks bs.toml --wrt spot --tol 1e-20 --json", code=3)
    assert "warning: not converged" in done.stderr
    assert json.loads(done.stdout)["derivatives"][0]["value"] == pytest.approx(0.60834188, abs=1e-7)


def test_compare_and_show(cubature, tmp_path):
    done = cubature(
        "compare bs.toml --steps 2 --scheme euler --method tree:points=5 --output c.json"
    )
    assert "Tree(points=5)" in done.stdout
    assert cubature("show c.json --plot c.svg").stdout == done.stdout
    assert (tmp_path / "c.svg").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("price sbar", "Did you mean 'sabr'"),
        ("price missing.toml", "missing.toml: No such file"),
        ("tree sabr --steps 12", "leaves"),
        ("compare sabr --plot nowhere/c.png", "folder that exists"),
    ],
)
def test_mistakes_exit_with_one(cubature, line, message):
    assert message in cubature(line, code=1).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [("price", "Missing argument"), ("price sabr --steps x", "Invalid value for '--steps':")],
)
def test_bad_usage_exits_with_two(cubature, line, message):
    assert message in cubature(line, code=2).stderr


@pytest.mark.slow
def test_a_surface_with_its_volatilities(cubature, tmp_path):
    sets = "--set maturity=[0.5,1] --set strike=[90,100]"
    table = cubature(f"price bs.toml {sets} --output s.csv --plot s.png").stdout.splitlines()
    assert table[1].split()[:3] == ["maturity", "strike", "price"]
    with open(tmp_path / "s.csv") as file:
        last = list(csv.DictReader(file))[-1]
    numbers = [float(last[name]) for name in ("maturity", "strike", "value", "implied_vol")]
    assert numbers == pytest.approx([1, 100, PRICE, 0.15], abs=1e-11)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert "--set maturity=1" in cubature(f"tree bs.toml {sets}", code=1).stderr
    assert "maturity 1, strike 100  " in cubature("show s.csv").stdout


@pytest.mark.slow
def test_from_an_equation_to_a_table_and_back(cubature, tmp_path):
    """The value is by Chebyshev collocation, as in `papers.equations`."""
    (tmp_path / "w.toml").write_text(cubature("example double-well").stdout)
    cubature("price w.toml --set maturity=10 --tol 1e-7 --output w.json")
    assert "0.893464" in cubature("show w.json").stdout
    cubature("price w.json --output w.tex")
    assert "$0.893464" in (tmp_path / "w.tex").read_text()


def test_recombining_keeps_the_points_of_a_named_tree(cubature):
    printed = cubature("tree bs.toml --method Tree:points=5 --recombine --json").stdout
    assert '"points": 5' in printed and "Recombination" in printed
    assert (
        "--recombine"
        in cubature("tree bs.toml --method Sobol:samples=64 --recombine", code=1).stderr
    )


def test_the_tree_is_a_result_and_a_graph_and_its_cache_mends(cubature, tmp_path):
    line = "tree bs.toml --steps 2 --smooth --output t.json"
    assert "smoothed" in cubature(line).stdout
    stored = json.loads((tmp_path / "t.json").read_text())
    assert (stored["format"], len(nx.node_link_graph(stored, edges="edges"))) == (
        "cubature-result",
        13,
    )
    # So small a tree compiles nothing, and a price does.
    line = "price bs.toml --method Lattice --steps 2"
    cubature(line)
    entry = max((tmp_path / "cache").rglob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert cubature(line).stderr == ""
    assert entry.stat().st_size > 100


@pytest.mark.slow
def test_a_cluster_by_its_address(cubature):
    distributed = pytest.importorskip("distributed")
    line = "price bs.toml --method MonteCarlo:samples=4096 --tol 9 --json"
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **settings) as cluster:
        remote = f"{line} --scheduler {cluster.scheduler_address}"
        assert "has no workers" in cubature(remote, code=1).stderr
        cluster.scale(1)
        values = [json.loads(cubature(words).stdout)["value"] for words in (remote, line)]
        assert values[0] == values[1]
        long = remote.replace("4096", "2000000000")
        threading.Timer(12, cluster.close).start()
        assert "was lost" in cubature(long, code=1).stderr


@pytest.mark.slow
def test_a_smiles_greeks_are_saved_with_their_strikes(cubature, tmp_path):
    cubature("greeks bs.toml --set strike=[90,100] --wrt spot --output g.csv")
    with open(tmp_path / "g.csv", newline="") as file:
        rows = {row["quantity"]: row for row in csv.DictReader(file)}
    assert [float(row["strike"]) for row in rows.values()] == [90, 100, 90, 100]
    assert float(rows["spot[1]"]["value"]) == pytest.approx(0.60834188, abs=1e-7)
    assert "0.608341" in cubature("show g.csv").stdout.partition("spot[1]")[2]
    text = (tmp_path / "g.csv").read_text().replace(rows["spot[1]"]["value"], "nan")
    (tmp_path / "g.csv").write_text(text)
    assert "spot[1] is nan" in cubature("show g.csv", code=1).stderr


WALK = """[model]
type = "SDE"
equations = ["dX = dW"]
start = {X = 0.3}
[exit]
upper = 1
"""


@pytest.mark.slow
def test_an_exit_time_is_saved_shown_and_run_again(cubature, tmp_path):
    (tmp_path / "w.toml").write_text(WALK)
    printed = cubature("exit-time w.toml --at 1 --quantile 0.5 --output e.json").stdout
    assert "inf" in printed and "0.4839273044" in printed  # 2 (1 - Phi(0.7))
    assert cubature("show e.json").stdout == printed
    again = json.loads(cubature("exit-time e.json --lower -1 --json --plot e.svg").stdout)
    assert [q["value"] for q in again["quantities"][:3]] == pytest.approx([0.35, 0.65, 0.91])
    assert "density" in (tmp_path / "e.svg").read_text()
    assert "--lower or --upper" in cubature("exit-time bs.toml", code=1).stderr


@pytest.mark.slow
def test_a_law_paths_and_starts(cubature, tmp_path):
    found = json.loads(cubature("law double-well --stationary --at 0 --json --plot l.png").stdout)
    assert found["quantities"][-1]["value"] == pytest.approx(0.5, abs=1e-6)
    cubature("paths bs.toml --method Tree --output p.csv --plot p.png")
    ends = [
        r
        for r in csv.DictReader((tmp_path / "p.csv").read_text().splitlines())
        if r["time"] == "1.0"
    ]
    mean = sum(float(r["weight"]) * float(r["spot"]) for r in ends)
    assert len(ends) == 9 and mean == pytest.approx(103.04545, abs=1e-4)
    cubature("price bs.toml --set starts=[90,100] --output s.csv --plot s.png")
    assert "start spot 100, maturity 1, strike 100  7.485" in cubature("show s.csv").stdout


@pytest.mark.slow
def test_a_study_of_a_greek(cubature, tmp_path):
    line = "compare bs.toml --wrt spot --scheme Euler --method Tree@1,2 --method Sobol:64 --steps 3"
    found = json.loads(cubature(f"{line} --samples 64,256 --json --output s.json").stdout)
    runs = [(row["method"], row["steps"], row["paths"]) for row in found["rows"]]
    assert runs == [("Tree", 1, 1), ("Tree", 2, 3), ("Sobol", 3, 64), ("Sobol", 3, 256)]
    cubature("show s.json --plot s.svg --against evaluations")
    assert "evaluations of a step" in (tmp_path / "s.svg").read_text()


def test_a_backward_sde_saves_its_z(cubature):
    found = json.loads(cubature("price unequal-rates --json").stdout)
    assert abs(found["value"] - 2.9584536) <= found["error"]
    assert abs(found["z"][0] - 0.553260) <= found["z_error"][0]
