"""One sheet of a workbook as cells: xlsx by openpyxl, and xls, xlsb and ods by calamine."""

import contextlib
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpo.errors import InputError, listing, warn
from jaxpo.tables.reading.formats.sheet_info import SheetInfo, scan_ods_sheets, scan_xlsx_sheet
from jaxpo.tables.reading.grid.cells import Cells, check_grid, make_cells
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.report import ReadReport


class Percent(float):
    """A number that its cell shows in percent."""


class Sheet(NamedTuple):
    """A sheet whose values are read once they are needed."""

    hidden: bool
    values: Callable[[], np.ndarray]


@contextlib.contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged workbook, even a Rust panic, into one error."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise InputError(
            f"it is not a whole {kind} workbook, or it is encrypted. Save it again as xlsx or CSV."
        ) from error


def apply_info(values: np.ndarray, info: SheetInfo) -> np.ndarray:
    """Write a sheet's errors into its values, and each merged cell's value into all that it covers.

    A merged cell spreads sideways only under cells that are filled, and not from the first column.
    So a title across the table stays one cell.

    Returns:
        ``values``, changed in place.
    """
    height, width = values.shape
    for (row, column), text in info.errors.items():
        if row < height and column < width:
            values[row, column] = text
    for top, left, bottom, right in info.merged:
        if top < height and left < width:
            above = values[max(top - 1, 0) : top, left : right + 1]
            in_table = left and above.size and all(each is not None for each in above.flat)
            values[top : bottom + 1, left : (right if in_table else left) + 1] = values[top, left]
    return values


def as_transitional(archive: zipfile.ZipFile) -> bytes:
    """A workbook in Strict Open XML with the usual namespaces, which alone openpyxl knows."""
    strict = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
    usual = io.BytesIO()
    with zipfile.ZipFile(usual, "w") as target:
        for name in dict.fromkeys(archive.namelist()):
            part = strict.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            target.writestr(name, part)
    return usual.getvalue()


def xlsx_sheets(content: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """The sheets by name, through openpyxl, which shows errors and the formats of numbers."""
    from openpyxl.reader.excel import ExcelReader

    if b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
        content = as_transitional(archive)
        archive = zipfile.ZipFile(io.BytesIO(content))
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.read()
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    stale = b'fullCalcOnLoad="1"' in archive.read(reader.parser.workbook_part_name)

    def values(sheet: Any) -> np.ndarray:
        info = scan_xlsx_sheet(archive, paths[sheet.title], stale)
        grid = empty_grid(info.height, info.width)
        rows = sheet.iter_rows(1, info.height, 1, info.width) if grid.size else ()
        for number, row in enumerate(rows):
            grid[number] = [Percent(cell.value) if is_percent(cell) else cell.value for cell in row]
        return apply_info(grid, info)

    return {
        sheet.title: Sheet(sheet.sheet_state != "visible", functools.partial(values, sheet))
        for sheet in reader.wb.worksheets
    }


def is_percent(cell: Any) -> bool:
    """Whether a number's format multiplies by 100. A % in quotes or after a backslash does not."""
    form = cell.number_format if type(cell.value) in (int, float) else ""
    return "%" in form and "%" in "".join(form.replace("\\%", "").split('"')[::2])


def empty_grid(height: int, width: int) -> np.ndarray:
    """Room for a sheet's values."""
    check_grid(3 * height, width)  # Python's objects take three times the memory of text
    return np.full((height, width), None)


def calamine_sheets(content: bytes, archive: zipfile.ZipFile | None) -> dict[str, Sheet]:
    """The sheets of xls, xlsb or ods by name, through calamine."""
    import python_calamine as calamine

    # calamine expands repeated cells as it opens an ods file, so their number is checked first.
    infos = scan_ods_sheets(archive) if archive and "content.xml" in archive.namelist() else {}
    check_grid(3 * sum(each.height * each.width for each in infos.values()), 1)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.CalamineError:
        if archive:
            raise
        return xlrd_sheets(content)

    def values(name: str) -> np.ndarray:
        info = infos.get(name)
        # calamine refuses to list the merged cells of an ods file, whose scan has found them.
        sheet = book.get_sheet_by_name(name, load_merged_cells=info is None)
        if info is None:
            info = SheetInfo(merged=[(*first, *last) for first, last in sheet.merged_cell_ranges])
        rows = sheet.to_python(skip_empty_area=False)
        grid = empty_grid(len(rows), max(map(len, rows), default=0))
        for number, row in enumerate(rows):
            grid[number] = [None if value == "" else value for value in row]
        return apply_info(grid, info)

    visible = calamine.SheetVisibleEnum.Visible
    return {
        each.name: Sheet(each.visible != visible, functools.partial(values, each.name))
        for each in book.sheets_metadata
        if each.typ == calamine.SheetTypeEnum.WorkSheet
    }


def xlrd_sheets(content: bytes) -> dict[str, Sheet]:
    """The sheets of an xls file whose container breaks a rule that Excel does not enforce."""
    import xlrd

    options = {"logfile": io.StringIO(), "formatting_info": True, "ragged_rows": True}
    book = xlrd.open_workbook(file_contents=content, **options)
    converters: dict[int, Callable[[Any], Any]] = {
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def values(sheet: Any) -> np.ndarray:
        grid = empty_grid(sheet.nrows, sheet.ncols)
        for row, cells in enumerate(sheet.get_rows()):
            for column, cell in enumerate(cells):
                if cell.value != "":
                    grid[row, column] = converters.get(cell.ctype, lambda x: x)(cell.value)
        merged = [(top, left, end - 1, right - 1) for top, end, left, right in sheet.merged_cells]
        return apply_info(grid, SheetInfo(merged=merged))

    return {x.name: Sheet(bool(x.visibility), functools.partial(values, x)) for x in book.sheets()}


def cell_text(value: Any) -> str:
    """A spreadsheet's cell as text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Percent):
        return f"{100 * value:.15g}%"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).encode(errors="replace").decode()


def choose_sheet(sheets: dict[str, Sheet], wanted: int | str) -> str:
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
    content: bytes, archive: zipfile.ZipFile | None, options: Options, report: ReadReport
) -> Cells:
    """The cells of the chosen sheet, or of the only visible one with a table. xls is no archive."""
    kind = (workbook_kind(archive) if archive else None) or "xls"
    with reporting_damage(kind):
        if archive and kind == "xlsx":
            sheets = xlsx_sheets(content, archive)
        else:
            sheets = calamine_sheets(content, archive)
    shown = [name for name, sheet in sheets.items() if not sheet.hidden]
    names = shown if options.sheet is None else [choose_sheet(sheets, options.sheet)]
    as_number = np.frompyfunc(lambda x: x if type(x) in (int, float, Percent) else np.nan, 1, 1)
    with reporting_damage(kind):
        grids = {name: sheets[name].values() for name in names}
        name = sheet_with_table(grids)
        numbers = as_number(grids[name]).astype(float)
    report.facts["Format"] = f"{kind}, sheet {name!r}"
    text = np.frompyfunc(cell_text, 1, 1)(grids[name])
    return make_cells(text, numbers=numbers, shows_formats=kind == "xlsx")
