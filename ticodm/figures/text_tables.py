"""Tables as Markdown and LaTeX, in which any text stays text."""

import re
from collections.abc import Sequence

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~$#]")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, these two would be read as its options
    "*": "{*}",
}


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def latex_text(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int) -> str:
    """The first `labels` columns are set left, and the figures after them right."""
    rule = ["---"] * labels + ["--:"] * (len(headings) - labels)
    head, *body = ([markdown_text(cell) for cell in row] for row in (headings, *rows))
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int, caption: str
) -> str:
    """A table that may run over pages, for `\\input`."""
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (headings, *rows))
    lines = [
        r"% Needs \usepackage{booktabs,longtable}.",
        r"\begingroup\scriptsize\setlength{\tabcolsep}{3pt}",
        # Centred even where it is wider than the text, as it is in the plain article class.
        r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}",
        rf"\begin{{longtable}}{{{'l' * labels}{'r' * (len(headings) - labels)}}}",
        rf"\caption{{{latex_text(caption)}}} \\",
        *(r"\toprule", head, r"\midrule", r"\endfirsthead"),
        *(r"\toprule", head, r"\midrule", r"\endhead"),
        *body,
        *(r"\bottomrule", r"\end{longtable}", r"\endgroup"),
    ]
    return "\n".join(lines) + "\n"


def rounded(value: str, digits: int) -> str:
    """A figure from a CSV file, with blanks left blank."""
    return f"{float(value):,.{digits}f}" if value else ""
