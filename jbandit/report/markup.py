"""Laying out tables as terminal text, Markdown and LaTeX, in which users' text stays text."""

import re
import textwrap
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from rich.cells import cell_len

from jbandit.report.result import printable

_ROWS_ON_A_PAGE = 40


class Number(str):
    """A cell of formatted numbers. It is aligned to the right, and is mathematics in LaTeX."""


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]

    def numeric(self) -> list[bool]:
        return [any(isinstance(cell, Number) for cell in column) for column in zip(*self.rows, strict=True)]


def as_text(title: str, tables: list[Table], notes: list[str]) -> str:
    parts = [printable(title)] if title else []
    for table in tables:
        header, *rows = _padded(table, printable)
        lines = [header, ["-" * cell_len(cell) for cell in header], *rows]
        parts.append("\n".join([_wrapped(table.caption), *("  ".join(line).rstrip() for line in lines)]))
    if notes:
        parts.append("\n".join(f"Note: {printable(note)}" for note in notes))
    return "\n\n".join(parts) + "\n"


def as_markdown(title: str, tables: list[Table], notes: list[str]) -> str:
    parts = [f"**{_markdown(title.strip())}**"] if title.strip() else []
    for table in tables:
        header, *rows = _padded(table, _markdown)
        rule = [
            "-" * max(cell_len(cell) - 1, 1) + "-:"[right] for cell, right in zip(header, table.numeric(), strict=True)
        ]
        parts += [_markdown(table.caption), "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows))]
    if notes:
        parts.append("\n".join(f"- Note: {_markdown(note)}" for note in notes))
    return "\n\n".join(parts) + "\n"


def as_latex(title: str, tables: list[Table], notes: list[str]) -> str:
    """Floats of at most a page each, with the notes under the first. They need no package."""
    first = tables[0]._replace(caption=f"{title.rstrip('.')}. {tables[0].caption}") if title else tables[0]
    floats: list[str] = []
    for table in (first, *tables[1:]):
        for start in range(0, len(table.rows), _ROWS_ON_A_PAGE):
            caption = "Continued." if start else table.caption
            part = Table(caption, table.header, table.rows[start : start + _ROWS_ON_A_PAGE])
            floats.append(_float(part, [] if floats else notes))
    return "\n".join(floats)


def _float(table: Table, notes: list[str]) -> str:
    header, *rows = (" & ".join(line) + r" \\" for line in _padded(table, _latex))
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_latex(table.caption)}}}",
        r"\smallskip",
        rf"\begin{{tabular}}{{{''.join('lr'[right] for right in table.numeric())}}}",
        *(r"\hline", header, r"\hline", *rows, r"\hline"),
        r"\end{tabular}",
        *(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize Note: {_latex(note)}}}" for note in notes),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _padded(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    lines = [[escape(cell) for cell in line] for line in (table.header, *table.rows)]
    for column, right in enumerate(table.numeric()):
        width = max(cell_len(line[column]) for line in lines)
        for line in lines:
            padding = " " * (width - cell_len(line[column]))
            line[column] = padding + line[column] if right else line[column] + padding
    return lines


def _wrapped(text: str) -> str:
    return textwrap.fill(printable(text), 100, break_on_hyphens=False)


def _markdown(text: str) -> str:
    return text if isinstance(text, Number) else re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", printable(text))


_LATEX = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # after \\ these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "√": r"$\surd$",
    **{
        letter: letter
        for letter in "ßæÆøØœŒłŁ°µ²³\N{MULTIPLICATION SIGN}\N{EN DASH}\N{EM DASH}\N{RIGHT SINGLE QUOTATION MARK}“”"
    },
}
_GREEK = re.compile(r"GREEK (?:SMALL LETTER (?!OMICRON)(\w+)|CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|SIGMA|PHI|OMEGA))")
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _latex(text: str) -> str:
    if isinstance(text, Number):
        return _mathematics(text)
    escaped = "".join(map(_latex_letter, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"-(?=-)", "-{}", escaped)


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        command = greek[1].lower() if greek[1] else greek[2].capitalize()
        return f"$\\{command.replace('amda', 'ambda')}$"  # Unicode spells it without the b
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdfLaTeX stops at a letter that it has no font for, so it gets the code point. Unicode engines get the letter.
    return rf"\ifdefined\Umathchar {letter}\else(U+{ord(letter):04X})\fi{{}}"


def _mathematics(text: str) -> str:
    text = re.sub(r"e([+-]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", text)
    text = re.sub(r",(?=\d)", "{,}", text)
    return "$" + text.replace("±", r"\pm").replace("inf", r"\infty").replace(" [", r"\ [") + "$"
