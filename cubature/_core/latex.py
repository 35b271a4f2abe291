"""Words and numbers as LaTeX that pdflatex takes with no package.

pylatexenc knows more signs, but it would put users' text at risk. Nearly half of what it writes
needs a package, so a label such as "Wałęsa" would stop the paper from compiling. It also passes on
line breaks, which end a comment, and a leading bracket or star, which a table's row swallows.
"""

import unicodedata
from collections.abc import Sequence

import numpy as np

_ESCAPES = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    # At the start of a row, these would be arguments of the \\ that ends the row before.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **dict(zip("ßøØłŁæÆœŒ", (rf"\{c}{{}}" for c in "ss o O l L ae AE oe OE".split()), strict=True)),
    # LaTeX has no commands for the Greek letters that look like Latin ones.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{"−": "$-$", "–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''"},
}
_SYMBOLS = dict(
    zip(
        "αβγδεζηθικλμνξπρσςτυφχψωΓΔΘΛΞΠΣΥΦΨΩ×±≤≥≠≈√∞∂·∘→∈∫∑",
        """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
        varsigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi
        Omega times pm leq geq neq approx surd infty partial cdot circ to in int sum""".split(),
        strict=True,
    )
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}


def _escaped_sign(sign: str) -> str:
    is_space_or_control = unicodedata.category(sign)[0] in "CZ"
    if is_space_or_control:
        return " "
    if sign in _SYMBOLS:
        return f"$\\{_SYMBOLS[sign]}$"
    if sign in _ESCAPES or sign.isascii():
        return _ESCAPES.get(sign, sign)
    parts = unicodedata.normalize("NFKD", sign)
    if len(parts) == 2 and parts[0].isascii() and parts[1] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    if parts == sign:
        return f"{{[}}U+{ord(sign):04X}{{]}}"
    plain = "".join(map(_escaped_sign, parts))
    tag = unicodedata.decomposition(sign).partition(" ")[0]
    return f"\\{_SCRIPTS[tag]}{{{plain}}}" if tag in _SCRIPTS else plain


def escaped(text: str) -> str:
    """The text in ASCII, on one line. A sign that LaTeX lacks is shown by its number."""
    return "".join(map(_escaped_sign, unicodedata.normalize("NFC", text)))


def two_digits(number: float | None, signed: bool = False) -> str:
    """A number times a power of ten, as errors are given. Zero leaves its cell empty."""
    if not number:
        return ""
    if np.isnan(number):
        return "--"
    if np.isinf(number):
        return r"$\infty$"
    digits, exponent = format(number, "+.1e" if signed else ".1e").split("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$"


def supported(values: Sequence[float], errors: Sequence[float]) -> list[str]:
    """Each value down to the first digit that its error touches, with the points in line."""
    # However small an error is said to be, rounding leaves no more than about 14 digits.
    rounding = 1e-14 * np.abs(values) + 1e-15
    last_digits = np.floor(np.log10(np.fmax(errors, rounding)))
    decimals = np.clip(-last_digits, -300, 15).astype(int).tolist()
    most = max([*decimals, 0])
    cells = []
    for value, error, places in zip(values, errors, decimals, strict=True):
        if not np.isfinite(error):
            cells.append("--")
            continue
        written = max(places, 0)
        # Adding zero drops the sign of a negative number that was rounded to nothing.
        digits = f"{round(value, places) + 0.0:.{written}f}".replace("inf", r"\infty")
        padding = "0" * (most - written)
        if padding and not written:
            padding = "." + padding
        cells.append(rf"${digits}$\phantom{{{padding}}}" if padding else f"${digits}$")
    return cells
