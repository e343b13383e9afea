"""Tables as a LaTeX document, with booktabs. It compiles as it is, and each table can be copied out of it."""

import re
import unicodedata
from collections.abc import Sequence

from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.manuscript.column_widths import GAP, TEXT_WIDTH, TableLayout, lay_out
from dcee_pipeline.report.words.phrases import printable

LONGEST_WORD = 24  # letters; a longer word may be too long for a column, so it can break after any letter
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega"
)
_SYMBOLS = dict(zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΠΣΦΨΩ", _GREEK_NAMES.split(), strict=True))
_SYMBOLS |= {"×": "times", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "†": "dagger", "‡": "ddagger"}
_ESCAPES = {
    **{letter: f"$\\{name}$" for letter, name in _SYMBOLS.items()},
    **{letter: f"\\{letter}" for letter in "&%$#{}_"},
    # At the start of a row, LaTeX would read these as options of the line break before them.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
}
_SIZES = {9: r"\small", 8: r"\footnotesize", 7: r"\scriptsize"}
_PREAMBLE = r"""\documentclass{article}
\usepackage{iftex}
\ifPDFTeX
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
%(missing letters)s\else
\usepackage{fontspec}
\fi
\usepackage[margin=1in]{geometry}
\usepackage{array,booktabs,float,longtable}
\begin{document}
"""


def latex_file(title: str, tables: Sequence[Table], running_head: str = "") -> str:
    """Return a whole document that holds the title and then the tables, with any running head on each page."""
    title_line = rf"{{\raggedright {_escape(title)}\par}}"
    if running_head:
        title_line = rf"\pagestyle{{myheadings}}\markright{{{_escape(running_head)}}}" + "\n" + title_line
    body = "\n\n".join([title_line, *map(_table, tables)])
    non_ascii = sorted(letter for letter in set(body) if not letter.isascii())
    preamble = _PREAMBLE % {"missing letters": "".join(map(_declare_if_missing, non_ascii))}
    return f"{preamble}{body}\n\\end{{document}}\n"


def _declare_if_missing(letter: str) -> str:
    """Return a line that prints the letter's code if pdfLaTeX's fonts lack it. Otherwise pdfLaTeX would stop."""
    code = f"{ord(letter):04X}"
    declaration = rf"\DeclareUnicodeCharacter{{{code}}}{{{{[U+{code}]}}\allowbreak}}"
    return rf"\ifcsname u8:\detokenize{{{letter}}}\endcsname\else{declaration}\fi" + "\n"


def _escape(text: str) -> str:
    """Return LaTeX that prints the text as it is written."""
    words = []
    for word in unicodedata.normalize("NFC", printable(text)).split(" "):
        between_letters = r"\allowbreak{}" if len(word) > LONGEST_WORD else ""
        words.append(between_letters.join(_ESCAPES.get(letter, letter) for letter in word))
    # LaTeX would join -- into a dash, and '' or ,, into a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", " ".join(words))


def _table(table: Table) -> str:
    """Return a `table` that stays on one page, or a `longtable` that repeats its headings if it is too long."""
    layout = lay_out(table)
    style = rf"{_SIZES[layout.font_size]}\setlength{{\tabcolsep}}{{{GAP / 2}in}}"
    columns = _column_formats(table, layout)
    caption = rf"\caption{{{_escape(table.caption)}}}"
    header = [r"\toprule", " & ".join(map(_escape, table.headings)) + r" \\", r"\midrule"]
    rows = [_row(table, cells) for cells in table.rows]
    footer = [r"\bottomrule"]
    if table.note:
        footer.append(_across_columns(table, rf"\scriptsize {_escape(table.note)}") + r" \\")

    if layout.fits_a_page:
        lines = [
            r"\begin{table}[H]\centering",
            style + r"\setlength{\belowcaptionskip}{6pt}",
            caption,
            rf"\begin{{tabular}}{{{columns}}}",
            *header,
            *rows,
            *footer,
            r"\end{tabular}",
            r"\end{table}",
        ]
    else:
        lines = [
            "{" + style + r"\setlength{\LTcapwidth}{\linewidth}",
            rf"\begin{{longtable}}{{{columns}}}",
            caption + r" \\",
            *header,
            r"\endfirsthead",
            *header,
            r"\endhead",
            *footer,
            r"\endlastfoot",
            *rows,
            r"\end{longtable}}",
        ]
    return "\n".join(lines)


def _column_formats(table: Table, layout: TableLayout) -> str:
    """Return the table's column specification, with text set left and numbers set right."""
    formats = []
    for column, width in enumerate(layout.widths):
        ragged_side = "right" if column < table.text_columns else "left"
        formats.append(_column_format(ragged_side, share=(width - GAP) / TEXT_WIDTH))
    return "@{}" + "".join(formats) + "@{}"


def _column_format(ragged_side: str, share: float) -> str:
    return rf">{{\ragged{ragged_side}\arraybackslash}}p{{{share:.3f}\linewidth}}"


def _row(table: Table, cells: Sequence[str]) -> str:
    if len(cells) == 1:  # a group's heading; the star keeps it on the page of the next row
        return _across_columns(table, rf"\textbf{{{_escape(cells[0])}}}") + r" \\*"
    indent = r"\hangindent=1em\hspace*{1em}" if table.has_groups else ""
    return indent + " & ".join(map(_escape, cells)) + r" \\"


def _across_columns(table: Table, latex: str) -> str:
    column = _column_format("right", share=1 - 2 * GAP / TEXT_WIDTH)
    return rf"\multicolumn{{{len(table.headings)}}}{{@{{}}{column}@{{}}}}{{{latex}}}"
