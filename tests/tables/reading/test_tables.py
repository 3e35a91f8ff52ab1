import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpo
from jaxpo import InputError, Scenarios, read_table
from tests.tables.samples import assert_same

SAME = [
    "semicolon_decimal_comma_bom.csv",
    "windows_1252.csv",
    "excel_unicode_text.txt",
    "percent_signs.csv",
    "title_blank_rows_footer.csv",
    "title_rows.xlsx",
    "no_label_column.csv",
    "year_month_labels.csv",
]


@pytest.mark.parametrize("name", ["clean.csv", *SAME])
def test_cases_that_give_the_clean_table(shared, clean, name):
    assert_same(read_table(shared / "cases" / name), clean)


@pytest.mark.parametrize(
    ("name", "field"),
    [("clean", None), ("newest_first_dot_thousands", None), ("three_header_rows", "Close")],
)
def test_cases_of_prices(shared, clean, name, field):
    returns = Scenarios.from_prices(
        read_table(shared / "cases" / f"prices_{name}.csv", field=field)
    ).returns
    assert_same(returns, clean, 1e-6)
    assert list(returns.index) == list(pd.to_datetime(clean.index))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("prices_three_header_rows", "'Close', 'High'.*field="),
        ("refuse_late_listing", "'Solar Süd'.*9 rows.*drop_scenarios.*drop_assets"),
        ("refuse_spreadsheet_error", "line 6.*2023-05-31.*'Gas € Hedge'.*#DIV/0!"),
        ("refuse_duplicate_asset", "'Wind' stands more than once"),
        ("refuse_two_tables", "two tables.*table="),
    ],
)
def test_cases_that_are_refused(shared, name, cause):
    with pytest.raises(InputError, match=cause):
        Scenarios(read_table(shared / "cases" / f"{name}.csv"))


names = st.lists(
    st.sampled_from(
        [
            "Wind",
            "Süd €",
            "007",
            "7203",
            "1E5",
            "NA",
            "a,b",
            "x;y",
            'q"q',
            "=SUM(A1)",
            "<b>",
            "$x$",
            "MAR",
            "True",
            "BRK.B",
        ]
    ),
    min_size=1,
    max_size=5,
    unique=True,
)


@settings(max_examples=300)
@given(
    names=names,
    seed=st.integers(0, 99),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    dates=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%d-%b-%Y",
            "%b %d, %Y",
            "%Y%m%d",
            "%Y-%m-%d %H:%M:%S",
        ]
    ),
    spelling=st.sampled_from(["{:.4f}", "{:.2%}", "{:+.5e}", " {:.4f} "]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "blank", "footer", "padding", "quotes", "total"])),
)
def test_any_ordinary_variation_gives_the_clean_result(
    tmp_path_factory, names, seed, marks, encoding, dates, spelling, end, extras
):
    table = pd.DataFrame(
        np.random.default_rng(seed).normal(0, 0.03, (6, len(names))).round(4),
        pd.date_range("2023-01-31", periods=6, freq="ME"),
        names,
    )
    rows = [["Date", *names]] + [
        [day.strftime(dates), *(spelling.format(x).replace(".", marks[1]) for x in row)]
        for day, row in table.iterrows()
    ]
    rows += [["Total", *rows[1][1:]]] * ("total" in extras) + [[], ["Source: made up"]] * (
        "footer" in extras
    )
    rows = (
        [["Returns 2023"], []] * ("title" in extras)
        + rows[:3]
        + [[]] * ("blank" in extras)
        + rows[3:]
    )
    rows = [row + [""] * (8 - len(row)) for row in rows] if "padding" in extras else rows
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=marks[0],
        lineterminator=end,
        quoting=csv.QUOTE_ALL if "quotes" in extras else csv.QUOTE_MINIMAL,
    ).writerows(rows)
    path = tmp_path_factory.getbasetemp() / "variation.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    found = read_table(path)
    assert_same(found, table)
    assert list(found.index) == list(table.index)


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("t;A\nx;1,234\ny;2,345\n", "decimal", ",", [[1.234], [2.345]]),
        ("t;A\nx;1.234\ny;2.345\n", "decimal", ",", [[1234], [2345]]),
        ("Date,A\n01/02/2024,0.1\n01/03/2024,0.2\n", "dayfirst", True, [[0.1], [0.2]]),
        ("A,B\n10,0.1\n12,0.2\n17,0.3\n", "labels", False, [[10, 0.1], [12, 0.2], [17, 0.3]]),
        ("0.1,0.2\n0.3,0.4\n", "header", False, [[0.1, 0.2], [0.3, 0.4]]),
        ("t,A,B\nisin,X1,X2\ns1,0.1,0.2\n", "header", 1, [[0.1, 0.2]]),
        (
            "t,\u0412\u0435\u0442\u0435\u0440\ns1,0.1\n".encode("cp1251"),
            "encoding",
            "cp1251",
            [[0.1]],
        ),
        ("t,\ud48d\ub825\ns1,0.1\n".encode("cp949"), "encoding", "cp949", [[0.1]]),
        ("t,A,B\ns1,0.1,0.2\n\nYearly\nt,A,B\ns1,0.3,0.4\n", "table", "Yearly", [[0.3, 0.4]]),
        ("scenario,asset,return,cost\n1,007,0.1,2\n1,B,0.2,3\n", "field", "cost", [[2, 3]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, value, expected):
    with pytest.raises(InputError, match=f"{option}="):
        read(content)
    np.testing.assert_array_equal(read(content, **{option: value}), expected)


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ('t,A,B\ns1,"1,234.5",(0.5)\ns2,\u22122,$3\n', "AB", [[1234.5, -0.5], [-2, 3]]),
        ("sep=;\nt;A;B\ns1;1 234,5;n/a\ns2;0,5-;\n", "AB", [[1234.5, np.nan], [-0.5, np.nan]]),
        ('"A","B"\n"s1",0.1,0.2\n"s2",0.3,0.4\n', "AB", [[0.1, 0.2], [0.3, 0.4]]),
        ("scenario,asset,return\n,,-\n1,A,0.1\n1,B,0.2\n", "AB", [[0.1, 0.2]]),
        ("A\n0,1\n-0,25\n", "A", [[0.1], [-0.25]]),
        ("# made up\nday   A   B\ns1  0.1 0.2\n", "AB", [[0.1, 0.2]]),
        (",0,1\n0,0.1,0.2\n1,0.3,0.4\n", "01", [[0.1, 0.2], [0.3, 0.4]]),
        (",Date,A\n0,2024-01-31,0.1\n1,2024-02-29,\n", "A", [[0.1], [np.nan]]),
        ("A,Date,B\n0.1,2024-01-31,0.2\n", "AB", [[0.1, 0.2]]),
        ("Date,A,B\n,%,%\n2024-01-31,1.5,2\n", "AB", [[0.015, 0.02]]),
        ("t,A,B\ns1,0.1,0.2\ns2,,\ns3,0.3,0.4\n", "AB", [[0.1, 0.2], [np.nan] * 2, [0.3, 0.4]]),
        (
            "Currency,EUR\nDate,A,B\n2024-01-31,0.1,0.2\n2024-02-29,0.3,0.4\n",
            "AB",
            [[0.1, 0.2], [0.3, 0.4]],
        ),
        ("Returns, monthly\nDate,A\n2024-01-31,0.1\n", "A", [[0.1]]),
    ],
)
def test_other_layouts_and_spellings(read, content, columns, expected):
    assert_same(read(content), pd.DataFrame(expected, columns=list(columns)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("t,A,B\n", "no rows of numbers"),
        ("Date,A,B\n2024-01-31,0.1,0.2\n2024-02-29,0,3,0,4\n", "line 3.*no name"),
        ("Date,A\n2024-01-31,0.1\n2024-02-30,0.2\n2024-03-31,0.2\n", "line 3.*not a date"),
        ("t;A\ns1;0,1\ns2;0.25\n", "'0.25' is not a number"),
        ('t,A\ns1,"0.1\n', "unclosed quote"),
        (b"PK\x03\x04broken", "not a whole xlsx"),
        (b"PAR1broken", "not a readable Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "text"),
    ],
)
def test_broken_files_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=f"table: .*{cause}"):
        read(content)


def test_a_column_of_remarks_is_left_out_with_a_warning(read):
    with pytest.warns(jaxpo.JaxpoWarning, match="'Remarks' has only text"):
        assert list(read("t,A,Remarks\ns1,0.1,fine\ns2,0.2,\n").columns) == ["A"]


def test_workbooks_and_parquet(tmp_path):
    table = pd.DataFrame(
        {"007": [1.234, 2.345], "B": [1e-20, np.nan]},
        pd.DatetimeIndex(["2024-01-02", "2024-01-03"], name="Date"),
    )
    for number, frame in enumerate([table, table.reset_index()]):
        frame.to_parquet(tmp_path / f"{number}.parquet")
        assert_same(read_table(tmp_path / f"{number}.parquet"), table)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        table.to_excel(writer, sheet_name="One")
        (2 * table).to_excel(writer, sheet_name="Two", startrow=2, startcol=1)
    with pytest.raises(InputError, match=r"'One', 'Two'.*sheet="):
        read_table(tmp_path / "book.xlsx")
    assert_same(read_table(tmp_path / "book.xlsx", sheet="Two"), 2 * table)
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    book["One"]["B3"] = "#REF!"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match=r"line 3.*'007'.*#REF!"):
        read_table(tmp_path / "book.xlsx", sheet=1)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'book.xlsx'"):
        read_table(tmp_path / "book.xls")
