"""What a researcher does with `compare` and `tree`, on an equation of their own."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import cubature as cb
from cubature._files import problem_file
from cubature._methods.paths import simulation
from cubature._studies import compare as module

MODEL = cb.SDE.from_text("dS = sigma S dW", {"S": 1.0}, {"sigma": 0.3})
CALL, BS = cb.Call(1.0), cb.BlackScholes(1.0, 0.3)
PRICE = 2 * norm.cdf(0.15) - 1


@pytest.fixture(scope="module")
def table():
    return cb.compare(
        MODEL,
        CALL,
        1.0,
        schemes={"first_order": cb.Euler()},
        methods={"exact": cb.Tree(), "QMC": cb.Sobol(2**12), "cut": cb.Recombination(1e-2)},
        steps={"exact": [2, 3], cb.Sobol: 4, cb.Recombination(1e-2): [8, 16]},
    )


def test_each_method_has_its_steps_its_label_and_its_counts(table):
    assert [(row.scheme, row.method, row.steps) for row in table.rows] == [
        ("first_order", *run)
        for run in (("exact", 2), ("exact", 3), ("QMC", 4), ("cut", 8), ("cut", 16))
    ]
    assert table.reference["value"] == pytest.approx(PRICE, abs=2e-7)
    cut = cb.expectation(
        MODEL, CALL, 1.0, steps=8, scheme=cb.Euler(), method=cb.Recombination(1e-2), smooth=True
    )
    assert (table.rows[3].value, table.rows[0].support) == (cut.value, None)
    assert table.rows[3].support == max(level.points for level in cut.levels)
    assert [row.evaluations for row in table.rows[:3]] == [3 + 3, 3 + 9 + 9, 4 * 2**12]
    (axes,) = table.plot(against="evaluations").axes
    assert list(axes.lines[0].get_xdata()) == [row.evaluations for row in table.rows[:2]]


def test_a_time_comes_from_a_run_that_compiled_nothing(monkeypatch, compilations):
    """The clock counts a thousand seconds for each compilation."""
    monkeypatch.setattr(simulation, "_SMALL", 0)
    ticks = iter(range(10**6))
    monkeypatch.setattr(
        module.time, "perf_counter", lambda: 1e3 * len(compilations) + 1e-6 * next(ticks)
    )
    new = cb.SDE.from_text("dX = sin(0.123 X) dt + dW", {"X": 1.0})
    named = {"schemes": cb.Euler(), "methods": cb.Tree(), "reference": 0}
    first, second = cb.compare(new, CALL, 1.0, steps=[1, 2], **named).rows
    assert first.compile_seconds > 999 and max(first.seconds, second.seconds) < 1


def test_labels_say_whether_the_trick_is_on(paper):
    schemes = [cb.NinomiyaVictoir(), cb.NinomiyaVictoir(False), cb.Strang(), cb.NinomiyaNinomiya()]
    schemes += [cb.LyonsVictoir(), cb.LyonsVictoir(drift_trick=False)]

    def labels(model):
        found = cb.compare(
            model, CALL, 1, steps=9, schemes=schemes, methods=cb.Tree(max_leaves=1), reference=0
        )
        return [run["scheme"] for run in found.skipped]

    plain = ["NV", "NV", "Strang", "NinomiyaNinomiya", "LyonsVictoir", "LyonsVictoir"]
    assert labels(paper.heston) == plain
    assert labels(paper.sabr) == [n + " drift" * (k % 2 == 0) for k, n in enumerate(plain)]


@pytest.mark.parametrize(
    ("model", "wrt", "true"),
    [
        (MODEL, "sigma", norm.pdf(0.15)),
        (cb.SDE([1.0], 0.0, lambda t, x, p: 0.3 * x), "x0[0]", norm.cdf(0.15)),
        (BS, ("spot", "spot"), norm.pdf(0.15) / 0.3),
    ],
)
def test_a_greek_converges_to_its_own_reference(model, wrt, true, tmp_path):
    named = {"schemes": cb.Euler(), "methods": cb.Sobol(2**16), "save": tmp_path / "g.csv"}
    found = cb.compare(model, CALL, 1.0, wrt=wrt, steps=[8, 16], **named)
    assert found.reference["value"] == pytest.approx(true, abs=1e-5)
    assert found.rows[1].order == pytest.approx(1, abs=0.35)
    assert cb.Comparison.load(tmp_path / "g.csv") == found
    assert "derivatives by" in repr(found) and '"version": 3' in found.to_json()


def test_a_sweep_shows_the_rates():
    found = cb.compare(
        MODEL, CALL, 1.0, schemes=cb.Euler(), steps=2, samples=[2**8, 2**11, 2**14], reference=PRICE
    )
    assert [row.method for row in found.rows] == ["Tree", *["Sobol"] * 3, *["MonteCarlo"] * 3]
    sobol, chance = map(float, re.findall(r"at the rate (\S+)", repr(found)))
    assert sobol > 0.8 and chance == pytest.approx(0.5, abs=0.05)
    assert "rate 1/2" in [text.get_text().strip() for text in found.plot().axes[0].texts]


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"steps": {"Sobel": 4}}, "none of these: Tree, Sobol"),
        ({"samples": [64], "steps": [2, 4]}, "at a fixed K"),
        ({"samples": [64], "methods": cb.Tree()}, "Add Sobol"),
        ({"samples": [100]}, "power of two"),
        ({"methods": cb.Kolmogorov()}, "gives the reference"),
        ({"wrt": "spot[2]"}, "Name one entry"),
        ({"wrt": "vol"}, "Valid: spot"),
    ],
)
def test_mistakes(named, message):
    with pytest.raises(ValueError, match=message):
        cb.compare(BS, CALL, 1.0, **named)


def test_the_columns_and_digits_that_are_asked_for(table):
    lines = table.to_latex(columns=["method", "K", "value"], digits=3).splitlines()
    assert rf"exact & 2 & ${table.rows[0].value:.3f}$ \\" in lines
    assert sum(r"first\_order" in line for line in lines) == 3
    assert any(line.startswith("A Tree row") for line in lines)
    with pytest.raises(ValueError, match="an entry of columns"):
        table.to_latex(columns=["speed"])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, which .ci/run installs")
def test_tables_compile_and_fit_an_article(table, paper, tmp_path):
    wide = {"value": -1234.56789, "error": -1.2e-10, "stderr": 3e-11, "order": -1.2, "seconds": 123}
    rows = [
        replace(row, scheme=f"LyonsVictoir(degree={k}) drift", steps=row.steps * 64, **wide)
        for k in range(10)
        for row in table.rows
    ]
    texts = [
        replace(table, rows=rows, label="σ₁ & 5% #_^").to_latex(),
        rf"\begin{{table}}\centering {table.to_latex()}\caption{{Ours}}\end{{table}}",
        cb.price(paper.heston, cb.Call([0.9, 1.1]), 1.0).to_latex(),
        cb.greeks(BS, CALL, 1.0).to_latex(),
        cb.flows(paper.sabr).to_latex(),
    ]
    start = r"\documentclass{article}\usepackage{amsmath,booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text("\n\n\\noindent\n".join([start, *texts, r"\end{document}"]))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Output written" in log and "Overfull" not in log
    assert "Overfull" not in (tmp_path / "a.log").read_text(errors="replace")


@pytest.mark.parametrize("model", [BS, MODEL])
@pytest.mark.parametrize("method", [cb.Tree(), cb.Recombination(points=3)])
def test_the_cloud_of_an_asian(model, method):
    asian = cb.AsianCall(1.0, fixings=2)
    tree = cb.tree(model, 1.0, steps=2, payoff=asian, method=method)
    z, w = np.array([-1, 0, 1]) * 3**0.5, np.array([1, 4, 1]) / 6
    growth = np.exp(0.3 * z / 2**0.5 - 0.0225)
    average, weights = (growth[:, None] * (1 + growth) / 2).ravel(), np.outer(w, w).ravel()
    assert tree.names[-1] == "average"
    assert np.sort(tree.states[:, 1]) == pytest.approx(np.sort(average))
    assert tree.expectation(cb.AsianPut(1.1, fixings=2)) == pytest.approx(
        weights @ np.maximum(1.1 - average, 0)
    )
    with pytest.raises(ValueError, match="averages that this tree lacks"):
        tree.expectation(cb.AsianCall(1.0, "geometric", fixings=2))
    with pytest.raises(ValueError, match="only states and averages"):
        cb.tree(model, 1.0, steps=2, payoff=cb.American(CALL))


def test_a_rule_of_ones_own_divides_the_patches():
    def by_sign(t, points, weights):
        return points[:, 0] > 0

    def leaves(method):
        return cb.tree(cb.SDE(0.1, 0.0, 1.0), 1.0, steps=6, method=method)

    whole, cut = leaves(cb.Tree()), leaves(cb.Recombination(points=3, degree=3, split=by_sign))
    assert len(cut.weights) <= 8  # two patches, of four moments each
    for power in range(4):
        assert cut.expectation(lambda x, n=power: x[0] ** n) == pytest.approx(
            whole.expectation(lambda x, n=power: x[0] ** n)
        )
    with pytest.raises(ValueError, match="split returned"):
        leaves(cb.Recombination(split=lambda t, points, weights: 0.5))


@pytest.mark.slow
def test_a_rule_of_ones_own_serves_prices_and_greeks():
    def narrow(t, points, weights):
        x = points[:, 0]
        return x > (x.min() + x.max()) / 2 if np.ptp(x) > 0.1 else None

    method = cb.Recombination(split=narrow)
    found = cb.greeks(MODEL, CALL, 1.0, wrt="S", method=method, tol=1e-3)
    assert abs(found.price - PRICE) <= found.error.price < 1e-3
    assert abs(found.delta - norm.cdf(0.15)) <= found.error.delta


@pytest.mark.slow
def test_the_examples_of_a_driver_and_of_a_mean_field():
    """The first value is that of test_backward.py. The second has order 2 against its limit."""
    rates, swarm = (problem_file.load(name) for name in ("unequal-rates", "kuramoto"))
    named = {"schemes": cb.Strang(), "steps": [4, 8]}
    found = cb.compare(rates.model, rates.payoff, rates.maturity, **named)
    assert found.reference["value"] == pytest.approx(2.9584536, abs=1e-5)
    assert {row.method for row in found.rows} == {"Tree", "Lattice"}
    found = cb.compare(swarm.model, swarm.payoff, swarm.maturity, **named)
    assert [row.method for row in found.rows[::2]] == ["Tree", "Sobol(65536)", "Recombination"]
    assert found.rows[1].order == pytest.approx(2, abs=0.2)


def test_several_greeks_make_one_table(tmp_path):
    """In Black-Scholes, E S^2 = S^2 exp(sigma^2 T)."""
    problem = cb.BlackScholes(1.5, 0.2), lambda x: x[0] ** 2, 1.0
    keys = ["spot", ("spot", "spot"), "sigma", "maturity"]
    named = {"steps": [1, 2], "schemes": cb.Euler(), "methods": [cb.Tree(), cb.Sobol(64)]}
    study = cb.compare(*problem, wrt=keys, **named)
    limits = np.exp(0.04) * np.array([3, 2, 0.9, 0.09])
    assert [each["value"] for each in study.references.values()] == pytest.approx(limits)
    exact = cb.derivatives(*problem, steps=2, scheme=cb.Euler(), wrt=keys)
    rows = [row for row in study.rows if (row.method, row.steps) == ("Tree", 2)]
    assert [row.value for row in rows] == pytest.approx([exact[key] for key in keys])
    assert [row.value - row.error for row in rows] == pytest.approx(limits)

    lines = [line.split()[:3] for line in repr(study).splitlines()[4:9]]
    assert [" ".join(line[1:]) for line in lines[:4]] == [
        f"{steps} {method}" for steps in (1, 2) for method in ("Tree", "Sobol(64)")
    ]
    assert lines[4][0] == "limit"
    assert study.to_latex().count(r"$\infty$ & limit") == 2
    assert [ax.get_title() for ax in study.plot().axes][:2] == ["by spot", "by spot, spot"]
    for name in ("study.json", "study.csv"):
        study._save(tmp_path / name)
        assert cb.Comparison.load(tmp_path / name) == study
