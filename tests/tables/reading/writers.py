"""Write a random table in a random layout, spelling and format; and damage what was written."""

import csv
import gzip
import io
import zipfile
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import xlwt
from babel.dates import format_date

NAMES = [
    *(
        "Wind",
        "Süd €",
        "007",
        "7203",
        "1E5",
        "NA",
        "a,b",
        "x;y",
        'q"q',
        "<b>",
        "$x$",
        "MAR",
        "True",
    ),
    *(
        "BRK.B",
        "SUM",
        "LOW",
        "Total",
        "Set 10",
        "# 1",
        "two words",
        "Stock",
        "DAY",
        "A|B",
        "10 Year",
    ),
]
LAYOUTS = [
    "wide",
    "counter",
    "long",
    "long by asset",
    "transposed",
    "fields",
    "own dates",
    "beside",
]
FORMATS = ["csv"] * 6 + ["gz", "zip", "xlsx", "xls", "ods", "parquet"]
DATE_FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b %d, %Y", "%Y-%m-%d %H:%M:%S"]


class Written(NamedTuple):
    content: bytes
    options: dict[str, Any]
    table: pd.DataFrame
    about: tuple[Any, ...]


def pick(generator, choices):
    return choices[generator.integers(len(choices))]


def laid_out(layout, names, dates, values):
    """The rows of a table, with its header, and the options that it needs."""
    rows = [[day, *row] for day, row in zip(dates, values, strict=True)]
    if layout == "counter":
        return [["No", "Date", *names], *([n + 1, *row] for n, row in enumerate(rows))], {}
    if layout == "long":
        body = [[row[0], name, x] for row in rows for name, x in zip(names, row[1:], strict=True)]
        return [["date", "ticker", "return"], *body], {}
    if layout == "long by asset":
        body = [[name, row[0], row[n]] for n, name in enumerate(names, 1) for row in rows]
        return [["Symbol", "Datum", "Wert"], *body], {}
    if layout == "transposed":
        return [list(x) for x in zip(["Asset", *names], *rows, strict=True)], {"transpose": True}
    if layout == "fields":
        fields = ["Price", *["Volume"] * len(names), *["Close"] * len(names)]
        body = [[row[0], *[1000] * len(names), *row[1:]] for row in rows]
        return [fields, ["Ticker", *names, *names], *body], {"field": "Close"}
    if layout == "own dates":
        body = [[cell for x in row[1:] for cell in (row[0], x)] for row in rows]
        return [[cell for name in names for cell in ("Date", name)], *body], {}
    rows = [["Date", *names], *rows]
    if layout == "beside":
        return [[*row, None, *row] for row in rows], {"columns": f"A:{'ABCDEFG'[len(names)]}"}
    return rows, {}


def as_text(generator, rows):
    separator, mark = pick(generator, [",.", ";,", ";.", "\t.", "\t,", "|.", ",,"])
    form = pick(generator, ["{:.4f}", "{:.2%}", "{:+.5e}", " {:.4f} ", "{:,.4f}", "{:.4f} €"])
    gap = pick(generator, ["", "NA", "#N/A", "null", "-"])

    def spelt(cell):
        if not isinstance(cell, float):
            return cell
        text = form.format(cell).translate(str.maketrans(".,", ",." if mark == "," else ".,"))
        return gap if np.isnan(cell) else text

    text = io.StringIO()
    quoting = pick(generator, [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    end = pick(generator, ["\n", "\r\n", "\r"])
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([spelt(cell) for cell in row] for row in rows)
    return text.getvalue().encode(pick(generator, ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))


def as_workbook(kind, rows):
    file = io.BytesIO()
    rows = [[None if isinstance(x, float) and np.isnan(x) else x for x in row] for row in rows]
    if kind == "ods":
        rows = [row + [None] * (max(map(len, rows)) - len(row)) for row in rows]
        pd.DataFrame(rows, dtype=object).to_excel(file, header=False, index=False, engine="odf")
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(file)
    else:
        book = xlwt.Workbook("utf-8")
        sheet = book.add_sheet("Data")
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                sheet.write(number, place, cell)
        book.save(file)
    return file.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def written(seed):
    """A table and a file that holds it."""
    generator = np.random.default_rng(seed)
    layout = pick(generator, LAYOUTS)
    kind = pick(generator, FORMATS)
    length = pick(generator, [3, 7, 20] + [450] * (kind == "csv"))
    names = generator.choice(NAMES, generator.integers(2, 6), replace=False).tolist()
    values = generator.normal(0, pick(generator, [0.03, 3000]), (length, len(names))).round(4)
    values[1:][generator.random(values[1:].shape) < pick(generator, [0, 0.15])] = np.nan
    dates = pd.date_range("1985-01-31", periods=length, freq="ME", name="Date")
    table = pd.DataFrame(values, dates, names)[:: pick(generator, [1, -1])]
    if kind == "parquet":
        return Written(table.reset_index().to_parquet(), {}, table, (kind,))
    language = pick(generator, [None, None, "de", "fr", "es", "it", "nl", "pl"])
    form = pick(generator, DATE_FORMS)
    days = [format_date(x, "d MMM y", language) if language else f"{x:{form}}" for x in table.index]
    rows, options = laid_out(layout, names, days, table.to_numpy().tolist())
    extras = [each for each in ("title", "blank", "total", "footer") if generator.random() < 0.3]
    if "total" in extras and layout == "wide":
        rows.append([pick(generator, ["Total", "Mittelwert", "Moyenne"]), *[0.5] * len(names)])
    rows[3:3] = [[]] * ("blank" in extras)
    rows = [["Returns 2023"], []] * ("title" in extras) + rows
    rows += [[], ["Source: made up"]] * ("footer" in extras)
    content = (
        as_workbook(kind, rows) if kind in ("xlsx", "xls", "ods") else as_text(generator, rows)
    )
    packed = {"gz": gzip.compress(content, mtime=0), "zip": zipped({"data/table.csv": content})}
    return Written(
        packed.get(kind, content), options, table, (layout, kind, language, form, extras)
    )


def damaged(content, seed):
    """The bytes with a few changes; in an archive, half the time to one of its files."""
    generator = np.random.default_rng(seed)
    if content.startswith(b"PK") and generator.random() < 0.5:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        name = pick(
            generator, list(files) + [x for x in files if "sheet1" in x or "content" in x] * 6
        )
        return zipped(files | {name: damaged(files[name], seed + 1)})
    pieces = [
        b'"',
        b"\n",
        b",",
        b";",
        b"\t",
        b"#",
        b"%",
        b"-",
        b"9" * 30,
        b"e999",
        b" ",
        b"\xff",
        b"/",
    ]
    pieces += [b"Total", b"2024-13-45", b"\n\n", b"(", b"\0", b"Date", b"1", b".", "²٣".encode()]
    data = bytearray(content)
    for _ in range(generator.integers(1, 6)):
        at = int(generator.integers(len(data) + 1))
        span = int(pick(generator, [0, 1, 1, 5, 40, 10**6]))
        start = int(generator.integers(len(data) + 1))
        changes = [
            pick(generator, pieces),
            b"",
            generator.bytes(min(span, 8)),
            data[start : start + 30],
        ]
        data[at : at + span] = pick(generator, changes)
    return bytes(data)
