import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
INNER = """_core _graph _drift_trick _symbolic _formulas _models _payoffs _schemes _problem _methods
_refinement _results _pricing _studies _files _cli"""
LAYERS = ["trees", *(f"cubature.{name}" for name in INNER.split()), "papers"]
METHODS = [
    f"cubature._methods.{p.parent.name}"
    for p in ROOT.glob("cubature/_methods/*/__init__.py")
    if p.parent.name != "paths"  # what they share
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


def test_no_import_runs_in_a_circle():
    """Not even inside a function, or for annotations only."""
    pairs = [(module.removesuffix(".__init__"), name) for module, name in imports("cubature")]
    modules, graph = {module for module, _ in pairs} - {"cubature"}, defaultdict(set)
    for module, name in pairs:
        graph[module] |= set([m for m in (name, name.rpartition(".")[0]) if m in modules][:1])
    assert len(list(TopologicalSorter(graph).static_order())) > 100


def test_no_method_knows_which_operations_it_drives():
    kinds = tuple(
        f"cubature._problem.{name}." for name in ("barrier", "driver", "exercise", "running")
    )
    users = {module for module, name in imports("cubature") if name.startswith(kinds)}
    # The last two are about one of them: the boundary of exercise, and the time of an exit.
    about = {"cubature._methods.lattice.frontier", "cubature._pricing.exit_time"}
    assert users == {"cubature._api", *about}


def test_nothing_is_passed_in_hidden_state():
    hidden = ("contextvars", "weakref", "threading.local")
    assert [pair for pair in imports("cubature") if pair[1].startswith(hidden)] == []
