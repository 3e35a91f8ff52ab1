"""What a workbook or Parquet holds besides its values."""

import datetime
import decimal
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from jaxpo import InputError, JaxpoWarning
from jaxpo.tables.reading.asset_table import AssetTable
from jaxpo.tables.schema.options import Options
from tests.tables.reading.writers import as_workbook, zipped
from tests.tables.samples import PRICES, RETURNS, assert_same, long

ROWS = [["Case", "A", "B"], ["s1", 0.015, -0.002], ["s2", 0.01, 0.02]]


def by_xlsxwriter(change, rows=ROWS):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
        change(book, sheet)
    return file.getvalue()


def edited(content, name, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {each: archive.read(each) for each in archive.namelist()}
    files[name], count = re.subn(old, new, files[name], count=1)
    assert count
    return zipped(files)


def test_formulas_are_read_only_with_their_values(read):
    for content in (
        by_xlsxwriter(lambda _, sheet: sheet.write_formula("B3", "=B2*2")),
        as_workbook("xlsx", [*ROWS[:2], ["s2", "=B2*2", "=C2*2"]]),
    ):
        with pytest.raises(InputError, match=r"line 3.*column 'A': a formula.*without its value"):
            read(content)
    assert (
        read(by_xlsxwriter(lambda _, x: x.write_formula("B3", "=B2*2", None, 0.03))).iloc[1, 0]
        == 0.03
    )
    assert len(read(as_workbook("xlsx", [*ROWS, ["Total", "=SUM(B2:B3)", "=SUM(C2:C3)"]]))) == 2


@pytest.mark.parametrize(("shown", "stored"), [("0.0%", 0.015), ('0.0"%"', 1.5), ("0.0", 1.5)])
def test_percent_is_applied_once(read, shown, stored):
    def change(book, sheet):
        sheet.write_row(2, 1, [stored, stored], book.add_format({"num_format": shown}))

    rows = [ROWS[0], [None, "%", "%"], ROWS[1]]
    for options in {}, {"percent": True}:
        np.testing.assert_array_equal(read(by_xlsxwriter(change, rows), **options), [[0.015] * 2])


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_a_format_that_hides_percent_cells_asks(read, kind):
    content = as_workbook(kind, [ROWS[0], [None, "%", "%"], ROWS[1]])
    with pytest.raises(InputError, match=r"percent=True.*percent=False"):
        read(content)
    assert read(content, percent=False).iloc[0, 0] == 0.015


@pytest.mark.parametrize("engine", ["openpyxl", "odf"])
def test_merged_cells_hold_for_all_that_they_cover(read, tmp_path, engine):
    file = io.BytesIO()
    assets = pd.Index(list("ABC"), name="asset")
    pd.concat({"Close": PRICES, "Open": 2 * PRICES}, axis=1).to_excel(file, engine=engine)
    assert_same(read(file.getvalue(), field="Close"), PRICES, 1e-9)
    sites = pd.MultiIndex.from_arrays([pd.Index(["sea", "sea", "land"], name="site"), assets])
    with (tmp_path / "assets").open("wb") as target:
        pd.DataFrame({"capacity": [1, 2, 3]}, sites).to_excel(target, engine=engine)
    table = AssetTable(tmp_path / "assets", Options(), assets)
    assert table.text("Site", assets).tolist() == ["sea", "sea", "land"]


def test_a_number_that_counts_a_hidden_sheet_draws_a_warning(read):
    book = openpyxl.Workbook()
    file = io.BytesIO()
    for sheet in book.active, book.create_sheet("Base"):
        for row in ROWS:
            sheet.append(row)
    book.active = 1
    book.worksheets[0].sheet_state = "hidden"
    book.save(file)
    for number in 1, 2:
        with pytest.warns(JaxpoWarning, match="hidden sheet 'Sheet'"):
            read(file.getvalue(), sheet=number)
    assert read(file.getvalue()).equals(read(file.getvalue(), sheet="Base"))


def test_far_cells_cost_nothing_if_empty_and_are_refused_if_not(read):
    def formatted(book, sheet):
        sheet.write_blank("XFD1048576", None, book.add_format({"bold": True}))

    assert read(by_xlsxwriter(formatted)).shape == (2, 2)
    with pytest.raises(InputError, match="above the limit"):
        read(by_xlsxwriter(lambda _, sheet: sheet.write("XFD1048576", 1)))
    repeated = b'<table:table-row table:number-rows-repeated="999999999">'
    with pytest.raises(InputError, match="above the limit"):
        read(edited(as_workbook("ods", ROWS), "content.xml", b"<table:table-row>", repeated))


def test_an_error_in_an_ods_file_is_no_gap(read):
    cell = rb"<table:table-cell [^>]*0\.015[^>]*><text:p>0.015"
    error = b'<table:table-cell table:formula="of:=1/0" office:value-type="string"><text:p>#DIV/0!'
    with pytest.raises(InputError, match=r"line 2.*'A'.*#DIV/0!"):
        read(edited(as_workbook("ods", ROWS), "content.xml", cell, error))


def test_types_in_parquet(read):
    table = long().assign(date=lambda x: x["date"].dt.date)
    table["return"] = [decimal.Decimal(f"{value:.4f}") for value in table["return"]]
    for frame in table, table.sample(frac=1, random_state=0), table.set_index(["date", "ticker"]):
        found = read(frame.to_parquet())
        assert_same(found.sort_index()[list(RETURNS)], RETURNS)
        assert found.index.min() == datetime.datetime(2023, 1, 31)
    holed = RETURNS.reset_index(drop=True).mask(lambda x: x == x.iloc[0, 0])
    assert_same(read(holed.to_parquet()), holed)
    assert_same(read((100 * RETURNS).to_parquet(), percent=True, rows=(2, 3)), RETURNS[1:3])
    assert_same(read(RETURNS.rename(index=str).T.to_parquet(), transpose=True), RETURNS)
