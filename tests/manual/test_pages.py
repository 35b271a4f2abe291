"""The manual's examples run, and print exactly what their comments say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cubature as cb
import trees
from cubature._files import problem_file
from papers.__main__ import splice

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
SLOW = "tutorial greeks surfaces stopping diffusions nonlinear studies dimensions filtering".split()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.stem in SLOW), id=p.name)
        for p in PAGES
        if blocks(p, "python")
    ],
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
        assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.slow
def test_the_commands(tmp_path):
    (script,) = blocks(DOCS / "cli.md", "sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}
    printed = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, env=settings, text=True)
    promised = re.findall(r"  # (.*)$", script, re.MULTILINE)
    assert promised
    assert [start for start in promised if f"\n{start}" not in printed] == []
    assert "\\toprule" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_problem_files_load(tmp_path):
    found = []
    for text in blocks(DOCS / "files.md", "toml"):
        (tmp_path / "p.toml").write_text(text, encoding="utf-8")
        found.append(problem_file.load(str(tmp_path / "p.toml")))
    assert (found[0].payoff.exercises, found[1].model.names) == (10, ("S", "v"))


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"`[^`\n]+`", "", page.read_text(encoding="utf-8"))
        for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize(("page", "before"), [("api.md", "`"), ("reference.md", r":: \w+\.")])
def test_every_public_name_is_documented(page, before):
    text, names = (DOCS / page).read_text(encoding="utf-8"), (*cb.__all__, *trees.__all__)
    assert [name for name in names if not re.search(rf"{before}{name}\b", text)] == []


def test_each_measured_table_has_a_script_and_one_place():
    def found(pattern, paths):
        return sorted(n for p in paths for n in re.findall(pattern, p.read_text(encoding="utf-8")))

    printed = found(r'\btable\(\s*"([\w-]+)"', (ROOT / "papers").rglob("*.py"))
    assert found(r"<!-- table: (\S+) -->\n\n\|.*\n\|-.*\n\|", PAGES) == printed


def test_a_printed_table_replaces_its_namesake_only(tmp_path):
    page = "Before.\n\n<!-- table: a -->\n\n{}\nBetween.\n\n<!-- table: b -->\n\n| kept |\n"
    (tmp_path / "page.md").write_text(page.format("| old |\n| older |\n"))
    splice("noise\n<!-- table: a -->\n\n| new \\1 |\nmore noise\n", tmp_path)
    assert (tmp_path / "page.md").read_text() == page.format("| new \\1 |\n")
