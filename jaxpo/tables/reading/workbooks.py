"""One sheet of a workbook as cells: xlsx by openpyxl, and xls, xlsb and ods by calamine."""

import contextlib
import datetime
import functools
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpo.errors import InputError, listing, warn
from jaxpo.tables.reading.cells import Cells, cells_of, check_grid
from jaxpo.tables.reading.surveys import Area, Survey, ods_surveys, xlsx_survey
from jaxpo.tables.schema.options import Options


class Percent(float):
    """A number that its cell shows in percent."""


class Sheet(NamedTuple):
    """A sheet whose values are read once they are needed."""

    hidden: bool
    values: Callable[[], np.ndarray]


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Whatever a library raises on a damaged workbook, a panic in Rust too, is one error."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise InputError(
            f"it is not a whole {kind} workbook, or it is encrypted. Save it again as xlsx or CSV."
        ) from error


def unmerged(values: np.ndarray, areas: list[Area]) -> np.ndarray:
    """A merged cell's value in all that it covers. A title across the table stays one cell."""
    for top, left, bottom, right in areas:
        if top < values.shape[0] and left < values.shape[1]:
            above = values[max(top - 1, 0) : top, left : right + 1]
            in_table = left and above.size and all(each is not None for each in above.flat)
            values[top : bottom + 1, left : (right if in_table else left) + 1] = values[top, left]
    return values


def xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """openpyxl shows errors such as #DIV/0! and the formats of numbers."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.read()
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    stale = b'fullCalcOnLoad="1"' in archive.read(reader.parser.workbook_part_name)

    def values(sheet: Any) -> np.ndarray:
        survey = xlsx_survey(archive, paths[sheet.title], stale)
        grid = empty_grid(survey)
        rows = sheet.iter_rows(1, survey.height, 1, survey.width) if grid.size else ()
        for number, row in enumerate(rows):
            grid[number] = [
                Percent(cell.value)
                if type(cell.value) in (int, float) and is_percent(cell.number_format)
                else cell.value
                for cell in row
            ]
        for place, text in survey.marks.items():
            grid[place] = text
        return unmerged(grid, survey.merged)

    return {
        sheet.title: Sheet(sheet.sheet_state != "visible", functools.partial(values, sheet))
        for sheet in reader.wb.worksheets
    }


def is_percent(number_format: str) -> bool:
    """Whether a format multiplies by 100. A % in quotes or after a backslash is mere text."""
    return "%" in number_format and "%" in "".join(number_format.replace("\\%", "").split('"')[::2])


def empty_grid(survey: Survey) -> np.ndarray:
    """Room for a sheet's values."""
    check_grid(3 * survey.height, survey.width)  # Python's objects are that much larger
    return np.full((survey.height, survey.width), None)


def calamine_sheets(content: bytes, archive: zipfile.ZipFile | None) -> dict[str, Sheet]:
    """calamine unrolls repeated cells as it opens an ods file, so that is measured first."""
    import python_calamine as calamine

    surveys = ods_surveys(archive) if archive and "content.xml" in archive.namelist() else {}
    check_grid(3 * sum(each.height * each.width for each in surveys.values()), 1)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))

    def values(name: str) -> np.ndarray:
        sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
        merged = [(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
        survey = surveys.get(name, Survey(merged=merged))
        grid = empty_grid(Survey(len(rows), max(map(len, rows), default=0)))
        for number, row in enumerate(rows):
            grid[number] = [None if value == "" else value for value in row]
        for place, text in survey.marks.items():
            if place[0] < grid.shape[0] and place[1] < grid.shape[1]:
                grid[place] = text
        return unmerged(grid, survey.merged)

    return {
        each.name: Sheet(
            each.visible != calamine.SheetVisibleEnum.Visible, functools.partial(values, each.name)
        )
        for each in book.sheets_metadata
        if each.typ == calamine.SheetTypeEnum.WorkSheet
    }


def cell_text(value: Any) -> str:
    """A spreadsheet's cell as text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Percent):
        return f"{100 * value:.15g}%"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).encode(errors="replace").decode()


def named_sheet(sheets: dict[str, Sheet], wanted: int | str) -> str:
    """The sheet of a name or a number. Numbers count hidden sheets too."""
    names = list(sheets)
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if isinstance(wanted, str) or wanted not in range(1, len(names) + 1):
        raise InputError(f"it has no sheet {wanted!r}; there are {listing(names)}, counted from 1.")
    if hidden := [name for name in names[:wanted] if sheets[name].hidden]:
        warn(
            f"sheet={wanted} is {names[wanted - 1]!r}, since the hidden sheet {listing(hidden)} "
            "counts too. To be sure of a sheet, give its name."
        )
    return names[wanted - 1]


def sheet_with_table(grids: dict[str, np.ndarray]) -> str:
    """The one sheet with a table. A cover or a sheet of notes has no two rows of several cells."""
    filled = {name: np.not_equal(grid, np.array(None)) for name, grid in grids.items()}
    tables = [name for name, each in filled.items() if (each.sum(axis=1) > 1).sum() > 1]
    tables = tables or [name for name, each in filled.items() if each.any()]
    if len(tables) > 1:
        raise InputError(f"it has tables on the sheets {listing(tables)}. Choose one with sheet=.")
    if not tables:
        raise InputError("it is empty.")
    return tables[0]


def workbook_kind(archive: zipfile.ZipFile) -> str | None:
    """The format of a workbook; None for any other archive."""
    names = set(archive.namelist())
    if "[Content_Types].xml" in names:
        return "xlsb" if "xl/workbook.bin" in names else "xlsx"
    return "ods" if "content.xml" in names else None


def workbook_cells(
    content: bytes, archive: zipfile.ZipFile | None, options: Options, facts: dict[str, str]
) -> Cells:
    """The cells of one sheet. An xls file is no archive."""
    kind = (archive and workbook_kind(archive)) or "xls"
    with reading(kind):
        sheets = (
            xlsx_sheets(content, archive)
            if archive and kind == "xlsx"
            else calamine_sheets(content, archive)
        )
    shown = [name for name, sheet in sheets.items() if not sheet.hidden]
    names = shown if options.sheet is None else [named_sheet(sheets, options.sheet)]
    with reading(kind):
        grids = {name: sheets[name].values() for name in names}
        values = grids[name := sheet_with_table(grids)]
        numbers = np.frompyfunc(lambda x: x if type(x) in (int, float, Percent) else np.nan, 1, 1)(
            values
        ).astype(float)
    facts["Format"] = f"{kind}, sheet {name!r}"
    return cells_of(
        np.frompyfunc(cell_text, 1, 1)(values), numbers=numbers, shows_formats=kind == "xlsx"
    )
