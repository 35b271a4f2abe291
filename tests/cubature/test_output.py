import csv
import io
import json
import re
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import cubature as cb
from cubature._cli import app, cache, options, saved
from cubature._core import latex
from cubature._files.problem_file import KINDS
from cubature._results.quotes import Quotes
from cubature._studies.plan import short_name

BS = cb.BlackScholes(1.0, 0.3)


@pytest.fixture(scope="module")
def table():
    settings = {"steps": [2, 4], "schemes": cb.Euler(), "methods": cb.Tree(5)}
    return cb.compare(BS, cb.Call(1.0), 1.0, label="a;=1+1;b 5% _κ\\", **settings)


def read_graph(path):
    if path.suffix == ".json":
        return nx.node_link_graph(json.loads(path.read_text()), edges="edges")
    return getattr(nx, f"read_{path.suffix[1:]}")(path)


@pytest.mark.parametrize("ending", ["graphml", "gexf", "json"])
def test_networkx_reads_a_saved_tree(tmp_path, ending):
    tree, path = cb.tree(BS, 1.0, steps=2), tmp_path / f"t.{ending}"
    tree.save(path)
    graph = read_graph(path)
    leaves = [graph.nodes[f"2-{i}"] for i in range(9)]
    assert nx.is_arborescence(graph) and len(graph) == 13
    assert [n["spot"] for n in leaves] == tree.states[:, 0].tolist()
    assert [n["weight"] for n in leaves] == tree.weights.tolist()
    assert tree.to_networkx().nodes[0, 0]["state"] == [1.0]


@pytest.mark.parametrize("ending", ["graphml", "gexf", "json"])
def test_a_saved_tree_loses_no_coordinate_to_another_name(tmp_path, ending):
    attributes = {
        "time": "state_state_time",
        "state_time": "state_time",
        "id": "state_id",
        "networkx_key": "state_networkx_key",
        "state": "state",
    }
    start = {name: 10.0 + place for place, name in enumerate(attributes)}
    model = cb.SDE.from_text([f"d{name} = dW" for name in start], start, gamma=0)
    path = tmp_path / f"t.{ending}"
    cb.tree(model, 1.0, steps=1, scheme=cb.Euler()).save(path)
    root = read_graph(path).nodes["0-0"]
    assert {name: root[attribute] for name, attribute in attributes.items()} == start
    assert root["time"] == 0


def test_a_long_cell_is_read_and_the_limit_of_csv_is_left_as_it_was(table, tmp_path):
    limit = csv.field_size_limit()
    long = replace(table, label="a" * (limit + 1))
    long.to_csv(tmp_path / "long.csv")
    assert cb.Comparison.load(tmp_path / "long.csv") == long
    assert csv.field_size_limit() == limit


def test_latex_has_the_digits_that_the_error_supports(table):
    result = cb.Result(np.array([0.0940022144, 1234.56]), 0, np.array([3e-7, 40]), True)
    assert re.findall(r"^\$([\d.]+)\$", result.to_latex(), re.MULTILINE) == ["0.0940022", "1230"]
    text = table.to_latex()
    assert r"5\% \_$\kappa$\textbackslash{}" in text
    assert all(f"${row.value:.10f}$" in text for row in table.rows)  # an exact tree's ten digits
    assert all(rule in text for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


def test_data_frames(table):
    smile = cb.price(BS, cb.Call([0.9, 1.1]), 1.0).to_pandas()
    assert smile.strike.tolist() == [0.9, 1.1]
    np.testing.assert_allclose(smile.implied_vol, 0.3)
    assert table.to_pandas()[["steps", "points"]].to_numpy().tolist() == [[2, "5"], [4, "5"]]
    greeks = cb.greeks(BS, cb.Call(1.0), 1.0, wrt="spot")
    assert greeks.to_pandas().set_index("quantity").value["spot"] == greeks.delta
    assert f"spot & ${greeks.delta:.8f}"[:-1] in greeks.to_latex()


def test_a_figure_has_its_size_and_no_type_3_font(table):
    figure, image = table.plot(size=(6.5, 3.5)), io.BytesIO()
    figure.savefig(image, format="pdf")
    assert tuple(figure.get_size_inches()) == (6.5, 3.5)
    assert b"/FontFile2" in image.getvalue() and b"/Type3" not in image.getvalue()


@pytest.mark.parametrize("separator", ",;\t")
def test_a_comparison_after_a_spreadsheet(table, tmp_path, separator):
    text = table.to_csv()
    assert not any(
        cell[:1] == "=" for row in csv.reader(io.StringIO(text), delimiter=";") for cell in row
    )
    header, *rows = csv.reader(io.StringIO(text))
    rows[0][header.index("stderr")] = "inf"
    if separator == ";":
        rows[1][header.index("value")] = rows[1][header.index("value")].replace(".", ",")
    with open(tmp_path / "c.csv", "w", newline="") as file:
        lines = [["My run"], [], [*header, "notes"], *([*row, "fine"] for row in rows), ["checked"]]
        csv.writer(file, delimiter=separator).writerows(lines)
    loaded = cb.Comparison.load(tmp_path / "c.csv")
    assert (loaded.label, loaded.rows[0].stderr, loaded.rows[1]) == (
        table.label,
        np.inf,
        table.rows[1],
    )


def test_a_read_only_file_stays(table, tmp_path):
    (tmp_path / "c.json").touch(0o444)
    with pytest.raises(OSError, match="read-only"):
        table.to_json(tmp_path / "c.json")


def test_names_in_tables_and_in_the_help_are_those_of_the_flags():
    schemes = cb.NinomiyaVictoir(), cb.NinomiyaVictoir(False), cb.Fujiwara(6)
    methods = cb.Tree((5, 3)), cb.Sobol(64, seed=2), cb.TreeSampling(64, 5, "tbba"), cb.Lattice(32)

    def trick(each):
        return getattr(each, "drift_trick", isinstance(each, cb.Fujiwara))

    for section, given in ("scheme", schemes), ("method", (*methods, cb.Recombination(0.1))):
        assert [options.choice(section, short_name(each, trick(each))) for each in given] == list(
            given
        )
    assert set(f"{app._SCHEMES}, {app._METHODS}".split(", ")) == {
        *KINDS["scheme"],
        *KINDS["method"],
    }
    advice = options.with_flags("Tree(points=3) is large. Use Lattice() or Sobol(samples).")
    assert advice == "Tree(points=3) is large. Use --method Lattice or --method Sobol:samples=N."


def test_the_cache_is_private_and_bounded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    folder = cache._folder()
    assert folder == tmp_path / ".cache" / "wiener-cubature"
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for name in "abc":
        (folder / f"{name}-cache").write_bytes(bytes(10))
    cache._prune(folder)
    assert len(list(folder.iterdir())) == 2
    folder.chmod(0o500)
    assert cache._folder() is None
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others may write"):
        assert cache._folder() is None


def test_latex_is_ascii_whatever_a_cell_holds():
    assert latex.escaped("σ₁ ≤ √ς οΑ") == r"$\sigma$\textsubscript{1} $\leq$ $\surd$$\varsigma$ oA"
    assert latex.escaped("Itô x² 中") == r"It\^{o} x\textsuperscript{2} {[}U+4E2D{]}"
    assert latex.escaped("".join(map(chr, range(0x3000)))).isascii()


def test_the_name_of_a_start_stays_text_in_a_latex_heading():
    quotes = Quotes(np.array(1.0), None, None, None, starts=np.array([[1], [2]]), names=("v_bar",))
    result = cb.Result(np.array([0.1, 0.2]), np.zeros(2), np.full(2, 1e-6), True, quotes=quotes)
    assert r"start v\_bar & maturity & price" in result.to_latex()


def test_a_saved_tree_keeps_the_mode_of_the_file_that_it_replaces(tmp_path):
    (path := tmp_path / "private.json").touch(0o600)
    cb.tree(BS, 1.0, steps=1).save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and path.stat().st_size


def test_a_standard_error_that_is_not_a_number_survives_a_file(table, tmp_path):
    spoilt = replace(table, rows=[replace(row, stderr=np.nan) for row in table.rows])
    spoilt.to_csv(tmp_path / "t.csv")
    assert cb.Comparison.load(tmp_path / "t.csv").to_latex().count("& -- &") == 4


@pytest.mark.parametrize("name", ["result-price-v1.json", "comparison-v1.json"])
def test_a_missing_entry_is_named(name, tmp_path):
    stored = json.loads((Path(__file__).parent / "data" / name).read_text())
    del stored["label"]
    (path := tmp_path / name).write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"whole \w+: it lacks the entry 'label'\."):
        saved.shown(path) or cb.Comparison.load(path)


def test_no_row_claims_a_drift_trick_that_was_not_applied(paper):
    schemes = [cb.NinomiyaVictoir(), cb.NinomiyaVictoir(drift_trick=False)]
    settings = {"steps": 1, "schemes": schemes, "methods": cb.Tree(), "smooth": False}
    without, sabr = (
        cb.compare(model, cb.Call(1.0), 1.0, reference=0.1, **settings)
        for model in (cb.SDE(1.0, 0.1, 0.3), paper.sabr)
    )
    assert [row.scheme for row in without.rows] == ["NV", "NV"] and "gamma is zero" in repr(without)
    assert [row.scheme for row in sabr.rows] == ["NV drift", "NV"]
    assert sabr.rows[0].value != sabr.rows[1].value and "gamma is zero" not in repr(sabr)
