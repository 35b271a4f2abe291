import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
INNER = "_core _formulas _models _payoffs _schemes _methods _pricing _studies _cli"
LAYERS = ["trees", *(f"cubature.{name}" for name in INNER.split()), "papers"]


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / layer.replace(".", "/")).glob("*.py"):
            imported = re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text("utf-8"), re.M)
            upward = [name for name in imported if name.startswith(tuple(LAYERS[rank + 1 :]))]
            assert not upward, path
