"""Tables as a Word file, with the three rules that journals use."""

from collections.abc import Sequence
from io import BytesIO

import docx
from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls
from docx.oxml.table import CT_Row, CT_Tbl
from docx.shared import Inches, Pt, RGBColor

from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.manuscript.column_widths import TEXT_WIDTH, lay_out
from dcee_pipeline.report.words.phrases import printable

PAGE_WIDTH = 8.5  # inches
THICK_RULE = 8  # eighths of a point
THIN_RULE = 4


def word_file(title: str, tables: Sequence[Table], running_head: str = "") -> bytes:
    """Return a .docx file that holds the title and then the tables, numbered from 1."""
    document = _new_document()
    if running_head:
        document.sections[0].header.paragraphs[0].text = running_head
    document.add_paragraph(printable(title))
    for number, table in enumerate(tables, 1):
        caption = document.add_paragraph(f"Table {number}. {printable(table.caption)}", "Caption")
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.space_before = Pt(20)
        _add_table(document, table)
        if table.note:
            note = document.add_paragraph()
            note.add_run(printable(table.note)).font.size = Pt(8)
            note.paragraph_format.space_before = Pt(3)
    file = BytesIO()
    document.save(file)
    return file.getvalue()


def _new_document() -> Document:
    """Return an empty document in black Times, without the author and comment that python-docx puts in."""
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    margin = Inches((PAGE_WIDTH - TEXT_WIDTH) / 2)
    document.sections[0].left_margin = margin
    document.sections[0].right_margin = margin
    for name in ("Normal", "Caption"):
        style = document.styles[name]
        style.font.name = "Times New Roman"
        style.font.size = Pt(10)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.line_spacing = 1
        style.paragraph_format.space_after = Pt(2)
    return document


def _add_table(document: Document, table: Table) -> None:
    layout = lay_out(table)
    grid = document.add_table(0, len(table.headings))
    grid.autofit = False
    for grid_column, width in zip(grid.columns, layout.widths, strict=True):
        grid_column.width = Inches(width)

    for number, texts in enumerate([table.headings, *table.rows]):
        is_header = number == 0
        is_group = len(texts) == 1 and not is_header
        is_last = number == len(table.rows)
        # A table that fits a page stays whole, and its last row stays with its note.
        keeps_with_next = bool(table.note) if is_last else layout.fits_a_page
        row = grid.add_row()
        cells = [row.cells[0].merge(row.cells[-1])] if is_group else row.cells
        for column, (cell, text) in enumerate(zip(cells, texts, strict=True)):
            run = cell.paragraphs[0].add_run(printable(text))
            run.font.size = Pt(layout.font_size)
            run.bold = is_header or is_group
            paragraph_format = cell.paragraphs[0].paragraph_format
            paragraph_format.space_before = Pt(1)
            paragraph_format.keep_with_next = is_group or keeps_with_next
            if is_group:
                continue
            if column >= table.text_columns:
                paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            elif column == 0 and table.has_groups and not is_header:
                paragraph_format.left_indent = Inches(0.12)

    _add_rules_and_row_settings(document.element.body.tbl_lst[-1])
    for cell in grid.rows[0].cells:
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _add_rules_and_row_settings(grid: CT_Tbl) -> None:
    """Add borders, unsplit rows and a repeated header to the table's XML, since python-docx has no calls for them."""
    for row in grid.tr_lst:
        row.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
    header = grid.tr_lst[0]
    header.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    _add_rules(header, top=THICK_RULE, bottom=THIN_RULE)
    _add_rules(grid.tr_lst[-1], bottom=THICK_RULE)


def _add_rules(row: CT_Row, **thickness_by_side: int) -> None:
    sides = "".join(f'<w:{side} w:val="single" w:sz="{size}"/>' for side, size in thickness_by_side.items())
    for cell in row.tc_lst:
        cell.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{sides}</w:tcBorders>"))
