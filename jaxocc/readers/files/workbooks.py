"""A sheet of an xlsx workbook, through calamine. Formulas give their saved results, and macros are never run."""

import datetime
import html
import inspect
import posixpath
import re
import zipfile
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing, warn
from jaxocc.readers import limits
from jaxocc.readers.files.cells import MISSING_NUMBER, Column
from jaxocc.readers.files.delimited import Wanted, interpret, named_columns, wanted_places
from jaxocc.readers.files.layout import SAMPLE_LINES, Layout, sheet_layout
from jaxocc.readers.files.sources import File, damaged, library, open_zip, read_xml
from jaxocc.readers.labels import tidy

_CELL = rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,7})([0-9]{1,10})["']"""
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>")
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*(?<!/)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)')
_UNSAVED = re.compile(_CELL + rb'(?![^>]*\bt="str")[^>]*><f[^>]*(?<!/)>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')


def read_sheet(file: File, wanted: Wanted) -> tuple[pd.DataFrame, str]:
    """The table, indexed by the sheet's row numbers, and its name in messages."""
    rows, merged, name = _choose(file, wanted)
    layout = _layout(rows)
    if layout is None:
        raise InputError(f"{name} is empty. Check that it is the right sheet.")
    numbers = [place + 1 for place in range(layout.header_end, len(rows)) if any(map(_filled, rows[place]))]
    if not numbers:
        raise InputError(f"{name} has no rows below its header. Check that it is the right sheet.")
    for (top, left), (bottom, right) in merged:
        if layout.header_end <= top < len(rows) and left < len(rows[top]):
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])
    lines, columns, typed = pd.Index(numbers), {}, {}
    for place in wanted_places(name, layout, wanted):
        cells, header = [rows[number - 1][place] for number in numbers], layout.names[place]
        columns[place] = Column()
        if header and header.casefold() not in wanted.labels and (values := _numbers(cells)) is not None:
            typed[header] = values
        else:
            columns[place].add([_text(cell) for cell in cells])
    named = named_columns(name, layout, lines, columns, wanted)
    frame = interpret(name, layout, lines, {key: named[key] for key in named if key not in typed}, wanted)
    whole = pd.DataFrame({key: typed[key] if key in typed else frame[key] for key in named}, lines)
    whole.attrs = frame.attrs
    return whole, name


def _layout(rows: list[list[Any]]) -> Layout | None:
    return sheet_layout([[_text(cell) for cell in row] for row in rows[:SAMPLE_LINES]])


def _choose(file: File, wanted: Wanted) -> tuple[list[list[Any]], list[Any], str]:
    """The sheet that is named, or else the only one with a key column: its cells, merged ranges and name."""
    with open_zip(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_unpackable(file.path.name, file.path.stat().st_size, unpacked, limits.MOST_WORKBOOK_BYTES)
        parts, visible = _sheets(file, archive)

        @cache
        def cells(sheet: str) -> tuple[list[list[Any]], list[Any], str]:
            name = f"{file.path.name}#{sheet}" if len(parts) > 1 else file.path.name
            return *_cells(file, sheet, _scan(name, archive.read(parts[sheet]))), name

        if file.part is not None or len(visible) < 2:
            return cells(file.choose(list(parts), "sheet", visible))
        headers = {sheet: layout.names for sheet in visible if (layout := _layout(cells(sheet)[0]))}
        keyed = [sheet for sheet, names in headers.items() if any(name.casefold() in wanted.keys for name in names)]
        chosen = file.choose(list(parts), "sheet", keyed or list(headers))
        if others := [repr(sheet) for sheet in headers if sheet != chosen]:
            warn(f"{file.path.name}: read the sheet {chosen!r}, and not {listing(others)}, with no key column.")
        return cells(chosen)


def _cells(file: File, sheet: str, unread: dict[tuple[int, int], str]) -> tuple[list[list[Any]], list[Any]]:
    """A sheet's rows from A1, with the `unread` cells put back, and its merged ranges."""
    calamine = library("python_calamine", file)
    try:
        with file.path.open("rb") as stream:
            read = calamine.CalamineWorkbook.from_filelike(stream).get_sheet_by_name
            # Older releases always load them, and have no such option
            found = read(sheet, **dict.fromkeys({"load_merged_cells"} & set(inspect.signature(read).parameters), True))
            rows, merged = found.to_python(skip_empty_area=False), found.merged_cell_ranges or []
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine is not an Exception
        raise damaged(file, error) from None
    if unread:
        width = max(len(rows[0]) if rows else 0, *(column + 1 for _, column in unread))
        rows += [[] for _ in range(len(rows), max(unread)[0] + 1)]
        rows = [row + [""] * (width - len(row)) for row in rows]
        for (row, column), text in unread.items():
            rows[row][column] = text
    return rows, merged


def _sheets(file: File, archive: zipfile.ZipFile) -> tuple[dict[str, str], list[str]]:
    """Each worksheet's member of the zip, and the sheets that are not hidden."""
    present = set(archive.namelist())
    targets = {
        link.get("Id"): posixpath.normpath(posixpath.join("xl", link.get("Target", ""))).lstrip("/")
        for link in read_xml(file, archive, "xl/_rels/workbook.xml.rels")
        if link.get("Type", "").endswith("/worksheet")
    }
    parts, visible = {}, []
    for sheet in read_xml(file, archive, "xl/workbook.xml").iterfind("{*}sheets/{*}sheet"):
        target = targets.get(next((value for key, value in sheet.items() if key.endswith("}id")), ""), "")
        if target in present:
            parts[name := sheet.get("name", "")] = target
            visible += [name] * (sheet.get("state", "visible") == "visible")
    return parts, visible


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def _scan(name: str, xml: bytes) -> dict[tuple[int, int], str]:
    """Check the sheet's extent, which calamine allocates whole, and find the cells that it would take for empty.

    Those hold an error such as #DIV/0!, or a formula that was saved without its result.
    """
    letters, height = set(), 0
    for cell in _FILLED.finditer(xml):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    width = max(map(_column_number, letters), default=0)
    if width * height > limits.MOST_SHEET_CELLS:
        raise InputError(
            f"{name} reaches to row {height:,} and column {width:,}, over the limit of {limits.MOST_SHEET_CELLS:,} "
            "cells. Delete any stray cell far from the table, or save the sheet as CSV."
        )
    return {
        (int(row) - 1, _column_number(column) - 1): prefix + html.unescape(text.decode(errors="replace"))
        for pattern, sign, prefix in ((_ERROR, b't="e"', ""), (_UNSAVED, b"</f>", "="))
        if sign in xml
        for column, row, text in pattern.findall(xml)
        if int(row)
    }


def _filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell and tidy(cell))


def _text(cell: Any) -> str:
    """A cell as a CSV file would have it, with decimal points and year-first dates."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


def _numbers(cells: list[Any]) -> np.ndarray | None:
    """A column of number cells, which needs no guess at a decimal mark; or None if it holds anything else."""
    if not all(type(cell) in (float, int) or (type(cell) is str and tidy(cell) in MISSING_NUMBER) for cell in cells):
        return None
    values = np.array([np.nan if type(cell) is str else cell for cell in cells], float)
    return values.astype(np.int64) if (np.abs(values) < 1e15).all() and (values == values.round()).all() else values
