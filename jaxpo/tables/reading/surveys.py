"""What the libraries do not tell of a sheet: how far its values reach, and what they hide."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from jaxpo.tables.reading.numbers import UNCALCULATED
from jaxpo.tables.schema.options import column_number

Area = tuple[int, int, int, int]
"""The first row and column of merged cells, and the last, from 0."""


@dataclass
class Survey:
    """Cells that are merely formatted do not count toward the size."""

    height: int = 0
    width: int = 0
    merged: list[Area] = field(default_factory=list)
    marks: dict[tuple[int, int], str] = field(default_factory=dict)  # errors and bare formulas

    def reach(self, row: int, column: int) -> None:
        """Take in a cell."""
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


def local(name: str) -> str:
    """A name in XML without its namespace."""
    return name.rpartition("}")[2]


def elements(archive: zipfile.ZipFile, path: str, *tags: str) -> Iterator[ElementTree.Element]:
    """The elements with one of the tags, each forgotten once it has been seen."""
    with archive.open(path) as stream:
        for _, element in ElementTree.iterparse(stream):
            if local(element.tag) in tags:
                yield element
                element.clear()


def address(reference: str) -> tuple[int, int]:
    """The row and the column of a cell such as B7, from 0."""
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, column_number(letters)


def xlsx_survey(archive: zipfile.ZipFile, path: str, stale: bool) -> Survey:
    """One sheet. A writer that cannot calculate marks the workbook ``stale``, and may store 0."""
    survey, row, formulas = Survey(), -1, {}
    for element in elements(archive, path, "row", "mergeCell"):
        if local(element.tag) == "mergeCell":
            first, _, last = element.attrib["ref"].partition(":")
            survey.merged.append((*address(first), *address(last or first)))
            continue
        row, column = int(float(element.get("r", row + 2))) - 1, -1
        for cell in element:
            column = address(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            parts = {local(part.tag): part.text for part in cell}
            if "f" in parts:
                formulas[row, column] = parts.get("v") or (
                    "text" if cell.get("t") in ("str", "inlineStr") else None
                )
            if parts.get("v") or "f" in parts or "is" in parts:
                survey.reach(row, column)
    bare = (None, "0") if stale and set(formulas.values()) <= {None, "0"} else (None,)
    survey.marks = {place: UNCALCULATED for place, value in formulas.items() if value in bare}
    return survey


def ods_surveys(archive: zipfile.ZipFile) -> dict[str, Survey]:
    """Each sheet, by name."""
    surveys, survey, row = {}, Survey(), 0
    for element in elements(archive, "content.xml", "table-row", "table"):
        given = {local(name): value for name, value in element.items()}
        if local(element.tag) == "table":
            surveys[given.get("name", "")], survey, row = survey, Survey(), 0
            continue
        rows, column = int(given.get("number-rows-repeated", 1)), 0
        for cell in element:
            given = {local(name): value for name, value in cell.items()}
            columns, text = int(given.get("number-columns-repeated", 1)), "".join(cell.itertext())
            if text or "value-type" in given or "formula" in given:
                survey.reach(row + rows - 1, column + columns - 1)
            if "formula" in given and re.fullmatch(r"#[\w/]+[!?]|Err:\d+", text):
                survey.marks[row, column] = text
            elif "formula" in given and not text and "value-type" not in given:
                survey.marks[row, column] = UNCALCULATED
            down, across = (
                int(given.get(f"number-{x}-spanned", 1)) or 1 for x in ("rows", "columns")
            )
            if down * across > 1:
                survey.merged.append((row, column, row + down - 1, column + across - 1))
            column += columns
        row += rows
    return surveys
