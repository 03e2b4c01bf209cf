"""Any text as LaTeX that pdflatex sets with no package loaded."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import groupby

# pdflatex never looks at the first argument, so the source keeps the user's own letters.
FALLBACK = (
    r"% pdflatex shows a stand-in for letters that it has no font for. For real CJK or Cyrillic glyphs, use xelatex",
    r"% or lualatex with such a font, as \usepackage{xeCJK} or \setmainfont gives.",
    r"\providecommand{\unicodetext}[2]{\ifdefined\Umathchar#1\else#2\fi}",
)
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau"
_GREEK += " upsilon varphi chi psi omega"
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"
_SIGNS = "geq leq neq approx times div pm cdot infty to leftarrow cup cap in sum partial surd sim equiv mu"
_MATHS = {
    **dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK.split(), strict=True)),
    **dict(zip("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _CAPITALS.split(), strict=True)),
    **dict(zip("≥≤≠≈×÷±·∞→←∪∩∈∑∂√∼≡µ", _SIGNS.split(), strict=True)),
}
_WORDS = (
    "ss ae AE oe OE o O l L i pounds S P dag dots texteuro textyen textdegree textperthousand textendash textemdash"
)
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"$\\{name}$" if len(name) > 1 else name for char, name in _MATHS.items()},
    **{char: f"\\{name}{{}}" for char, name in zip("ßæÆœŒøØłŁı£§¶†…€¥°‰–—", _WORDS.split(), strict=True)},
    **{char: f"$^{digit}$" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: f"$_{digit}$" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"‘": "{`}", "’": "'", "“": "{``}", "”": "''", '"': "''", "−": "$-$", "′": "$'$", "⁄": "/"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After a row's closing backslashes, a bare [ or * would be read as their argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvdc", strict=True))
_ROMAN = "a b v g d e zh z i y k l m n o p r s t u f kh ts ch sh shch ' y ' e yu ya i ye d th d"
_ROMANISED = dict(zip("абвгдежзийклмнопрстуфхцчшщъыьэюяієðþđ", _ROMAN.split(), strict=True))


def _known(char: str) -> str | None:
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char)
    parts = unicodedata.normalize("NFKD", char)
    if parts[0] not in _LATEX and not parts[0].isascii():
        return None
    pieces: list[str] = []
    for part in parts:
        if part in _ACCENTS and pieces:
            pieces[-1] = f"\\{_ACCENTS[part]}{{{pieces[-1]}}}"
        elif part in _LATEX or part.isascii():
            pieces.append(_LATEX.get(part, part))
        else:
            return None
    return "".join(pieces)


def _stand_in(char: str) -> str:
    """The nearest Latin letters, or else the code point."""
    base = char if char.lower() in _ROMANISED else unicodedata.normalize("NFD", char)[0]
    if roman := _ROMANISED.get(base.lower()):
        return roman.capitalize() if base.isupper() else roman
    return base if base.isascii() and base.isalpha() else f"{{[}}U+{ord(char):04X}{{]}}"


_ASCII = [_known(char) or _stand_in(char) for char in map(chr, range(128))]


def _pieces(text: str) -> Iterator[str]:
    for known, run in groupby(unicodedata.normalize("NFC", text), lambda char: _known(char) is not None):
        letters = "".join(run)
        shown = "".join(_known(char) or _stand_in(char) for char in letters)
        yield shown if known else rf"\protect\unicodetext{{{letters}}}{{{shown}}}"


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_ASCII) if text.isascii() else "".join(_pieces(text)))
