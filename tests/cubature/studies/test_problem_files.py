import json
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cubature as cb
from cubature._core import files
from cubature._files.matrix_file import read_matrix
from cubature._files.problem_file import load
from cubature._studies import examples, records

SABR = examples.text("sabr")
MATRIX = [[1.0, 0.25, -0.5], [0.25, 1.0, 0.0], [-0.5, 0.0, 1.0]]


def contents(spec):
    return [records.describe(part) for part in (spec.model, spec.payoff, spec.maturity)]


def loaded(tmp_path, data, name="p.toml", overrides=()):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return load(str(tmp_path / name), overrides)


@pytest.mark.parametrize(
    "data",
    [
        SABR.encode("utf-8-sig"),
        SABR.encode("utf-16"),
        SABR.encode("utf-16-be"),
        SABR.replace("\n", "\r\n"),
        SABR.upper(),
        SABR.replace("0.3", ".3").replace("1.0\n", "1.\n").replace('"SABR"', "SABR"),
        SABR.replace('"Call"', "“Call”").replace("-0.7", "\u22120.7").replace(" = ", "\xa0= "),
        f"```toml\n{SABR}```\n".replace("beta =", "β ="),
        SABR.replace("0.3", '" 0.3"').replace("version = 3", 'version = "3"'),
        json.dumps(tomllib.loads(SABR)).encode("utf-16"),
    ],
)
def test_files_as_people_save_them(tmp_path, paper, data):
    assert contents(loaded(tmp_path, data)) == [
        records.describe(paper.sabr),
        records.describe(paper.call),
        1.0,
    ]


def test_version_1_files_keep_opening():
    spec = load(str(Path(__file__).parents[1] / "data" / "problem-v1.toml"))
    assert (spec.scheme, spec.method, spec.steps) == (cb.NinomiyaVictoir(False), cb.Tree(5), 4)
    assert repr(spec.payoff) == "Bermudan(MaxCall(strike=[90.0, 100.0]), exercises=2)"


def test_a_term_structure(tmp_path):
    spec = loaded(tmp_path, SABR, overrides=["volvol={times = [0.5], values = [0.4, 0.6]}"])
    assert repr(spec.model.volvol) == "Piecewise([0.5], [0.4, 0.6])"
    with pytest.raises(ValueError, match=r"model.volvol.*needs 2 entries"):
        loaded(tmp_path, SABR, overrides=["volvol={times = [0.5], values = [0.4]}"])


def test_settings_find_their_place():
    option = "payoff={type = Barrier, upper = 1.3, knock = IN, payoff = {type = Call, strike = 1}}"
    spec = load("heston", [option, "strike=[.9,1.0]", "κ=3", "monitoring=[0.5, 1]"])
    assert repr(spec.payoff) == (
        "Barrier(Call(strike=[0.9, 1.0]), upper=1.3, knock='in', monitoring=(0.5, 1.0), rebate=0.0)"
    )
    assert (spec.model.kappa, load("three-halves", ["xi=2"]).model.params["xi"]) == (3, 2)
    for setting, words in ("stike=1", "Did you mean 'strike'"), ("label=\udcff", "not UTF-8"):
        with pytest.raises(ValueError, match=words):
            load("heston", [setting])


def test_per_cent_are_noticed():
    with pytest.warns(UserWarning, match="rate is 5, which looks like per cent"):
        load("heston", ["rate=5"])
    assert load("sabr", ["spot=400", "beta=0", "vol=20"]).model.vol == 20  # a normal volatility


def test_overrides():
    spec = load(
        "sabr",
        ["model.rho=0", "STRIKE=[1, 2]", "method=sobol", "method.samples=1024", "maturity=2"],
    )
    assert (spec.model.rho, list(spec.payoff.strike), spec.method, spec.maturity) == (
        0,
        [1, 2],
        cb.Sobol(1024),
        2,
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            SABR.replace("volvol", "volvo"),
            "p.toml: model.volvo is an unknown key. Did you mean 'volvol'",
        ),
        (SABR.replace("maturity", "maturty"), "Did you mean 'maturity'"),
        (SABR.replace('"SABR"', '"SABRE"'), "model.type is 'SABRE'. Did you mean 'SABR'"),
        (SABR.replace("vol = 0.3", "vol = 0.3\nVOL = 0.4"), "model.VOL is given twice"),
        (SABR.replace("vol = 0.3", 'vol = "0,300"'), "model.vol is '0,300', which is ambiguous"),
        (SABR.replace("vol = 0.3", 'vol = "__import__(1)"'), "not a number"),
        (SABR.replace("vol = 0.3", "vol = 0,3"), "line 9"),
        (SABR.replace("vol = 0.3", "vol = -1"), "in model, vol is -1"),
        (SABR.replace("vol = 0.3", ""), "lacks vol"),
        (SABR.replace("1.05", "[0,9, 1,1]"), "line 16: the comma in 0,9"),
        (SABR.replace("1.05", "[4,500, 5,250]"), "the comma in 4,500"),
        (SABR.replace("1.05", "[1,000, 2,000]"), "no thousands"),
        (SABR.replace("-0.7", "-70%"), "rho is '-70%'.* Write -0.7"),
        (SABR.replace("maturity = 1.0", 'maturity = "6m"'), "in years: write 0.5"),
        (SABR.replace("maturity = 1.0", "maturity = 1/2"), "fraction. Write 0.5"),
        (SABR.replace("beta =", "beta:"), "line 10, 'beta: 0.9.*equals sign"),
        (SABR.replace("spot =", "S0 ="), "Did you mean 'spot'"),
        (SABR.replace("maturity =", "T ="), "Did you mean 'maturity'"),
        (SABR.replace('"Call"', '"European"'), "Did you mean 'Call' or 'Put'"),
        (SABR.replace("maturity = 1.0", "") + "maturity = 1", "Move maturity to the top"),
        (examples.text("heston").replace("rate =", "r ="), "Did you mean 'rate'"),
        (SABR.replace("version = 3", "version = 4"), "version is 4"),
        ('{"maturity": 1, "maturity": 2}', "given twice"),
        ("", "model is missing"),
        pytest.param("a = " + "[" * 9000, "nested too deeply", id="deep"),
        pytest.param("#" * 2_000_000, "over the limit", id="huge"),
    ],
)
def test_mistakes_have_a_place(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path, data)


@pytest.mark.parametrize(
    "text",
    [
        "1,0.25,-0.5\n0.25,1,0\n-0.5,0,1\n",
        "1;0,25;-0,5\r\n0,25;1;0\r\n-0,5;0;1\r\n",
        "Correlations, 2026\n;;;\n;A;B;C\nA;1;0,25;-0,5\n\nB;0,25;1;0\nC;-0,5;0;1\n;;;\n",
        '"","a","b","c"\n"a","1","0,25","-0,5"\n"b","0,25","1","0"\n"c","-0,5","0","1"\n',
        ",0,1,2\n0,1,0.25,-0.5\n1,0.25,1,0\n2,-0.5,0,1\n",
        "x\ty\tz\n100%\t25%\t\u221250%\n25%\t100%\t0%\n-50%\t0%\t100%\n",
        ",2,5,10\n2,1,0.25,-0.5\n5,0.25,1,0\n10,-0.5,0,1\n",
        "1\n0.25,1\n-0.5,0,1\n",
        "1,0.25,-0.5,checked\n0.25,1,0,\n-0.5,0,1,old\n",
        "1,0.25,-0.5\n,1,0\n,,1\n",
        ";A;B;C\nA;1;;\nB;0,25;1;\nC;-0,5;0;1\n",
        "years,2,5,10\n2,1\n5,0.25,1\n10,-0.5,0,1\n",
        "1.0e+00 2.5e-01 -5.0e-01\n2.5e-01 1 0\n-0.5 0 1\n",
    ],
)
def test_matrices_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "rho.csv").write_bytes(text.encode("utf-16"))
    problem = 'maturity=1\npayoff={type="Call",strike=1}\n'
    problem += 'model={type="black-scholes",spot=[1,1,1],sigma=0.2,correlation="rho.csv"}'
    np.testing.assert_array_equal(loaded(tmp_path, problem).model.correlation, MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0,0\n0,1,n/a\n0,0,1\n", "line 2, column 3: 'n/a' is not a number"),
        ("1,0,25\n0,25,1\n", "2 rows of 3 numbers"),
        (",a,b\nb,1,0.5\na,0.5,1\n", "another order"),
        ("nothing here\n", "holds no matrix"),
    ],
)
def test_doubtful_matrices_are_refused(tmp_path, text, message):
    (tmp_path / "rho.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / "rho.csv")


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@given(
    st.text("éü²·×µ½“”–€ abXκθσ−√∘日本語ж", max_size=30),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_label_is_read_as_it_was_saved(tmp_path_factory, label, encoding, line_end):
    label = label.encode(encoding, errors="ignore").decode(encoding)
    text = SABR.replace('"sabr"', f'"{label}"')
    path = tmp_path_factory.mktemp("saved") / "p.toml"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert files.read_text(path, 10_000) == text


def test_a_workbook_is_not_taken_for_text(tmp_path):
    with zipfile.ZipFile(tmp_path / "rho.csv", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match="rho.csv is not a text file"):
        read_matrix(tmp_path / "rho.csv")


def test_a_guessed_code_page_is_announced(tmp_path):
    data = SABR.replace('"sabr"', '"caf\xe9"').encode("cp1252")
    with pytest.warns(UserWarning, match="not UTF-8, so it is read as Windows-1252"):
        assert loaded(tmp_path, data).label == "caf\xe9"
