"""What the drift trick makes of a model, for a terminal, a notebook or a paper."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cubature._core import files

if TYPE_CHECKING:
    from sympy import Expr, Matrix, Symbol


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


def _latex(formula: "Expr | Matrix") -> str:
    import sympy as sp

    names = {x: _name_in_latex(x.name) for x in formula.atoms(sp.Symbol)}
    return str(sp.latex(formula, symbol_names=names, mat_str="pmatrix", mat_delim=""))


@dataclass(frozen=True, repr=False)
class FoundFlows:
    """`fields` and `solutions` are SymPy matrices with a row per coordinate and a column per field.

    Field 0 is V0 - sum_j gamma_j V_j. Its solution runs from the time t for the time `time`, and
    the noises' are at the fixed time t. One that has no closed form is an unknown function.
    `closed` says for each field that no ODE is solved, and `notes` how it is solved or why not.
    `_drift` is Stratonovich's, before the trick, and `_gamma` holds formulas.
    """

    gamma: np.ndarray
    closed: np.ndarray
    fields: "Matrix"
    solutions: "Matrix"
    notes: tuple[str, ...]
    states: tuple["Symbol", ...]
    time: "Symbol"
    _drift: "Matrix"
    _gamma: list["Expr"]
    _remark: str

    def _is_modified(self, j: int) -> bool:
        return j == 0 and bool(self.gamma.any())

    def _moving(self, j: int) -> list[tuple["Symbol", "Expr"]]:
        """The coordinates that field j moves in closed form, each with where it ends."""
        import sympy as sp

        unknown = [sp.Function(x.name)(self.time) for x in self.states]
        pairs = zip(self.states, self.solutions[:, j], strict=True)
        return [(x, end) for x, end in pairs if end != x and not end.has(*unknown)]

    def __repr__(self) -> str:
        def vector(column: "Matrix") -> str:
            return f"({', '.join(map(str, column))})"

        lines = [f"Stratonovich drift V_0 = {vector(self._drift)}"]
        for j, (formula, value) in enumerate(zip(self._gamma, self.gamma, strict=True), 1):
            written = "" if formula.is_number else f"{formula} = "
            lines.append(f"gamma_{j} = {written}{value:.10g}")
        if self._remark:
            lines.append(self._remark)
        for j, note in enumerate(self.notes):
            name = "V_0^gamma" if self._is_modified(j) else f"V_{j}"
            lines += ["", f"{name} = {vector(self.fields[:, j])}", f"  {note}"]
            lines += [f"  {x}({self.time}) = {end}" for x, end in self._moving(j)]
        return "\n".join(lines)

    def _aligned(self) -> str:
        rows = [rf"V_0 &= {_latex(self._drift)}"] if self.gamma.any() else []
        rows += [rf"\gamma_{{{j}}} &= {_latex(g)}" for j, g in enumerate(self._gamma, 1)]
        for j in range(len(self.notes)):
            name = r"V_{0}^{(\gamma)}" if self._is_modified(j) else f"V_{{{j}}}"
            how = "" if self.closed[j] else r"\quad \text{(solved numerically)}"
            rows.append(f"{name} &= {_latex(self.fields[:, j])}{how}")
            rows += [f"{_latex(x)}({_latex(self.time)}) &= {_latex(e)}" for x, e in self._moving(j)]
        return " \\\\\n".join(rows)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """An `align*` environment, which needs amsmath. With `path`, it is written there too."""
        return files.written(f"\\begin{{align*}}\n{self._aligned()}\n\\end{{align*}}\n", path)

    def _repr_latex_(self) -> str:
        return f"$$\\begin{{aligned}}\n{self._aligned()}\n\\end{{aligned}}$$"
