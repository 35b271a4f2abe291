"""What the drift trick makes of a model, for a terminal, a notebook or a paper."""

import os
import re
from dataclasses import dataclass

import numpy as np

from cubature._core import files
from cubature._core.types import PyTree


def _name_in_latex(name: str) -> str:
    """SymPy alone would read the end of a word as an accent or a font, as in `local` or `term`."""
    from sympy.printing.latex import translate

    head, *subscripts = re.findall(r"[A-Za-z]+|\d+", name) or ["x"]

    def word(text: str) -> str:
        letter = re.sub("(?<=.)(bar|hat|tilde)$", "", text)
        is_letter = len(letter) == 1 or translate(letter) == "\\" + letter
        if text.isdigit() or is_letter:
            return str(translate(text))
        return rf"\mathrm{{{text}}}"

    if not name.isascii():
        return name
    return word(head) + (f"_{{{','.join(map(word, subscripts))}}}" if subscripts else "")


def _latex(formula: PyTree) -> str:
    import sympy as sp

    names = {x: _name_in_latex(x.name) for x in formula.atoms(sp.Symbol)}
    return str(sp.latex(formula, symbol_names=names, mat_str="pmatrix", mat_delim=""))


@dataclass(frozen=True, repr=False)
class FoundFlows:
    """`fields` and `solutions` are SymPy matrices with a row per coordinate and a column per field.

    Field 0 is V0 - sum_j gamma_j V_j. Its solution runs from the time t for the time `time`, and
    the noises' are at the fixed time t. One that has no closed form is an unknown function.
    `closed` says for each field that no ODE is solved, and `notes` how it is solved or why not.
    """

    gamma: np.ndarray
    closed: np.ndarray
    fields: PyTree
    solutions: PyTree
    notes: tuple[str, ...]
    states: tuple[PyTree, ...]
    time: PyTree
    _drift: PyTree  # Stratonovich's, before the trick
    _gamma: PyTree  # as formulas
    _remark: str

    def _name(self, j: int, modified: str) -> str:
        return f"V_{j}" + modified * bool(j == 0 and self.gamma.any())

    def _moving(self, j: int) -> list[tuple[PyTree, PyTree]]:
        pairs = zip(self.states, self.solutions[:, j], strict=True)
        return [(x, end) for x, end in pairs if end != x and not end.has(*self._unknown())]

    def _unknown(self) -> list[PyTree]:
        import sympy as sp

        return [sp.Function(x.name)(self.time) for x in self.states]

    def __repr__(self) -> str:
        def vector(column: PyTree) -> str:
            return f"({', '.join(map(str, column))})"

        lines = [f"Stratonovich drift V_0 = {vector(self._drift)}"]
        for j, (formula, value) in enumerate(zip(self._gamma, self.gamma, strict=True), 1):
            lines.append(f"gamma_{j} = {f'{formula} = ' * (not formula.is_number)}{value:.10g}")
        lines += [self._remark] * bool(self._remark)
        for j, note in enumerate(self.notes):
            lines += ["", f"{self._name(j, '^gamma')} = {vector(self.fields[:, j])}", f"  {note}"]
            lines += [f"  {x}({self.time}) = {end}" for x, end in self._moving(j)]
        return "\n".join(lines)

    def _aligned(self) -> str:
        def vector(column: PyTree) -> str:
            return _latex(column)

        rows = [rf"V_0 &= {vector(self._drift)}"] * bool(self.gamma.any())
        rows += [rf"\gamma_{{{j}}} &= {_latex(g)}" for j, g in enumerate(self._gamma, 1)]
        for j in range(len(self.notes)):
            name = self._name(j, r"^{(\gamma)}").replace(f"_{j}", f"_{{{j}}}")
            how = "" if self.closed[j] else r"\quad \text{(solved numerically)}"
            rows.append(f"{name} &= {vector(self.fields[:, j])}{how}")
            rows += [f"{_latex(x)}({_latex(self.time)}) &= {_latex(e)}" for x, e in self._moving(j)]
        return " \\\\\n".join(rows)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """An `align*` environment, which needs amsmath. With `path`, it is written there too."""
        return files.written(f"\\begin{{align*}}\n{self._aligned()}\n\\end{{align*}}\n", path)

    def _repr_latex_(self) -> str:
        return f"$$\\begin{{aligned}}\n{self._aligned()}\n\\end{{aligned}}$$"
