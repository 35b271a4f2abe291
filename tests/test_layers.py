import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
INNER = "_core _formulas _models _payoffs _schemes _methods _pricing _studies _files _cli"
LAYERS = ["trees", *(f"cubature.{name}" for name in INNER.split()), "papers"]
METHODS = [
    f"cubature._methods.{p.parent.name}" for p in ROOT.glob("cubature/_methods/*/__init__.py")
]


def imports(package):
    """Each module under a package, with every dotted name that it imports."""
    paths = sorted((ROOT / package.replace(".", "/")).rglob("*.py"))
    assert paths, package
    for path in paths:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        above = (*LAYERS[rank + 1 :], "cubature._api", *["cubature"] * (layer == "trees"))
        assert [pair for pair in imports(layer) if pair[1].startswith(above)] == []


def test_other_packages_are_used_through_their_public_names():
    assert [pair for pair in imports("cubature") if pair[1].startswith("trees._")] == []
    private = ("trees._", "cubature._")
    assert [pair for pair in imports("papers") if pair[1].startswith(private)] == []


def test_no_method_imports_anothers_insides():
    assert len(METHODS) >= 4
    for method in METHODS:
        insides = tuple(
            f"{method}.{p.stem}." for p in (ROOT / method.replace(".", "/")).glob("*.py")
        )
        outside = (pair for pair in imports("cubature") if not pair[0].startswith(method))
        assert [pair for pair in outside if f"{pair[1]}.".startswith(insides)] == []


def test_some_schemes_use_only_what_a_user_may_import():
    own = tuple(f"cubature._schemes.{name}" for name in ("strang", "ninomiya_ninomiya", "fujiwara"))
    used = [name for module, name in imports("cubature._schemes") if module in own]
    assert "cubature.AbstractScheme" in used
    assert [name for name in used if "._" in name] == []
