"""What the workbook libraries do not tell of a sheet, read from its XML."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from jaxpo.tables.reading.grid.cells import UNCALCULATED
from jaxpo.tables.schema.options import column_number


@dataclass
class SheetInfo:
    """The extent of a sheet, and the cells that need care. Rows and columns count from 0.

    Attributes:
        height: The rows up to the last with a value. Cells that are merely formatted do not count.
        width: The columns, likewise.
        merged: The top, left, bottom and right of each range of merged cells.
        errors: By row and column, the text for an error, or for a formula saved without its value.
    """

    height: int = 0
    width: int = 0
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)

    def extend_to(self, row: int, column: int) -> None:
        """Grow the extent to include a cell."""
        self.height = max(self.height, row + 1)
        self.width = max(self.width, column + 1)


def local_name(name: str) -> str:
    """A name in XML without its namespace."""
    return name.rpartition("}")[2]


def elements(archive: zipfile.ZipFile, path: str, *tags: str) -> Iterator[ElementTree.Element]:
    """The elements with one of the tags, each forgotten once it has been seen."""
    with archive.open(path) as stream:
        for _, element in ElementTree.iterparse(stream):
            if local_name(element.tag) in tags:
                yield element
                element.clear()


def address(reference: str) -> tuple[int, int]:
    """The row and the column of a cell such as B7, from 0."""
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, column_number(letters)


def scan_xlsx_sheet(archive: zipfile.ZipFile, path: str, stale: bool) -> SheetInfo:
    """Scan one sheet of an xlsx workbook.

    A writer that cannot calculate marks the workbook ``stale``, and may store 0 for every formula.
    Those zeros count as missing values, unless some formula has another.

    Returns:
        What was found.
    """
    info = SheetInfo()
    results = {}  # of each formula
    row = -1
    for element in elements(archive, path, "row", "mergeCell"):
        if local_name(element.tag) == "mergeCell":
            first, _, last = element.attrib["ref"].partition(":")
            info.merged.append((*address(first), *address(last or first)))
            continue
        row = int(float(element.get("r", row + 2))) - 1
        column = -1
        for cell in element:
            column = address(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            parts = {local_name(part.tag): part.text for part in cell}
            if "f" in parts:
                is_text = cell.get("t") in ("str", "inlineStr")
                results[row, column] = parts.get("v") or ("text" if is_text else None)
            if parts.get("v") or "f" in parts or "is" in parts:
                info.extend_to(row, column)
    missing = (None, "0") if stale and set(results.values()) <= {None, "0"} else (None,)
    info.errors = {place: UNCALCULATED for place, value in results.items() if value in missing}
    return info


def scan_ods_sheets(archive: zipfile.ZipFile) -> dict[str, SheetInfo]:
    """Scan each sheet of an ods workbook, by name. One element may stand for many equal cells."""
    sheets = {}
    info = SheetInfo()
    row = 0
    for element in elements(archive, "content.xml", "table-row", "table"):
        given = {local_name(name): value for name, value in element.items()}
        if local_name(element.tag) == "table":  # a table ends after its rows
            sheets[given.get("name", "")] = info
            info = SheetInfo()
            row = 0
            continue
        rows = int(given.get("number-rows-repeated", 1))
        scan_ods_row(element, row, rows, info)
        row += rows
    return sheets


def scan_ods_row(element: ElementTree.Element, row: int, repeats: int, info: SheetInfo) -> None:
    """Add to ``info`` the cells of a row, which stands for ``repeats`` equal ones."""
    column = 0
    for cell in element:
        given = {local_name(name): value for name, value in cell.items()}
        columns = int(given.get("number-columns-repeated", 1))
        text = "".join(cell.itertext())
        if text or "value-type" in given or "formula" in given:
            info.extend_to(row + repeats - 1, column + columns - 1)
        if "formula" in given and re.fullmatch(r"#[\w/]+[!?]|Err:\d+", text):
            info.errors[row, column] = text
        elif "formula" in given and not text and "value-type" not in given:
            info.errors[row, column] = UNCALCULATED
        down = int(given.get("number-rows-spanned", 1)) or 1
        across = int(given.get("number-columns-spanned", 1)) or 1
        if down * across > 1:
            info.merged.append((row, column, row + down - 1, column + across - 1))
        column += columns
