import ast
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INNER = """_core _graph _drift_trick _text _formulas _models _payoffs _schemes _problem _methods
_refinement _results _pricing _filtering _studies _files _cli"""
LAYERS = ["trees", *(f"cubature.{name}" for name in INNER.split()), "papers"]
METHODS = [
    f"cubature._methods.{p.parent.name}"
    for p in ROOT.glob("cubature/_methods/*/__init__.py")
    if p.parent.name != "paths"  # what they share
]


@cache
def parsed(path):
    return ast.parse(path.read_text("utf-8"))


def modules(package):
    """Each module under a package, with its syntax tree."""
    paths = sorted((ROOT / package.replace(".", "/")).rglob("*.py"))
    assert paths, package
    for path in paths:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        yield module, parsed(path)


def imported(tree):
    """Each name that an import binds, what that stands for, and the dotted name imported."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                dotted = f"{node.module}.{alias.name}"
                yield alias.asname or alias.name, dotted, dotted
        elif isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                yield alias.asname or top, alias.name if alias.asname else top, alias.name


@cache
def imports(package):
    """Each module under a package, with every dotted name that it imports."""
    return [(module, name) for module, tree in modules(package) for *_, name in imported(tree)]


def mentioned(tree):
    """The full dotted names that a module imports, or reaches through what it imports."""
    meanings = {bound: meaning for bound, meaning, _ in imported(tree)}
    names = {name for *_, name in imported(tree)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in meanings:
                names.add(f"{meanings[first]}.{rest}")
    return names


@cache
def library():
    return {
        module: mentioned(tree) for top in ("cubature", "trees") for module, tree in modules(top)
    }


def users_of(*things):
    """The library's modules that mention one of these, or anything inside one."""
    insides = tuple(f"{thing}." for thing in things)
    return {
        module
        for module, names in library().items()
        if any(f"{name}.".startswith(insides) for name in names)
    }


@pytest.mark.parametrize(
    "source",
    [
        "from threading import local",
        "import threading\nstate = threading.local()",
        "def late():\n    import threading as t\n    return t.local()",
    ],
)
def test_a_name_is_seen_however_it_is_reached(source):
    assert "threading.local" in mentioned(ast.parse(source))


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
    own = "cubature._schemes.classical"
    used = [name for module, name in imports("cubature._schemes") if module == own]
    assert "cubature.AbstractScheme" in used
    assert [name for name in used if "._" in name] == []


def test_no_import_runs_in_a_circle():
    """Not even inside a function, or for annotations only."""
    pairs = [(module.removesuffix(".__init__"), name) for module, name in imports("cubature")]
    known = {module for module, _ in pairs} - {"cubature"}
    graph = defaultdict(set)
    for module, name in pairs:
        graph[module] |= set([m for m in (name, name.rpartition(".")[0]) if m in known][:1])
    assert len(list(TopologicalSorter(graph).static_order())) > 100


def test_no_method_imports_an_operation():
    """A method learns of an operation through its `nature`, which this does not restrict."""
    kinds = [f"cubature._problem.{name}" for name in ("barrier", "driver", "exercise", "running")]
    assert set(kinds) <= set(library())
    # The last two are about one of them: the boundary of exercise, and the time of an exit.
    about = {"cubature._methods.lattice.frontier", "cubature._pricing.exit_time"}
    assert users_of(*kinds) == {"cubature._api", *about}


def test_no_module_uses_context_variables_thread_locals_or_weak_references():
    assert users_of("contextvars", "threading.local", "weakref") == set()


def test_no_function_rebinds_a_global():
    found = [
        module
        for module, tree in (*modules("cubature"), *modules("trees"))
        if any(isinstance(node, ast.Global) for node in ast.walk(tree))
    ]
    assert found == []


def test_only_the_command_line_calls_these_setters_of_the_whole_process():
    setters = """jax.clear_caches jax.config.update gc.freeze gc.set_threshold numpy.seterr
    sys.setrecursionlimit"""
    assert users_of(*setters.split()) == {"cubature._cli.app", "cubature._cli.cache"}
