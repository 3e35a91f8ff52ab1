"""Every error of the reader that names an option: with that option, the file is read."""

import ast
import gzip
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlwt

import jaxpo

VALUES = [[0.1, 0.2], [0.3, -0.4]]
PLAIN = "Date,A,B\n2024-01-31,0.1,0.2\n2024-02-29,0.3,-0.4\n"
BODY = PLAIN.partition("\n")[2]
PATHS = 100 + np.cumsum(np.random.default_rng(0).normal(size=(30, 2)), axis=0) * [1, 0]
PATHS[:, 1] = PATHS[:, 0] + np.resize([0.5, -0.5], 30)
QUOTES = np.c_[PATHS[:, 0], PATHS.max(axis=1) + 0.3, PATHS.min(axis=1) - 0.3, PATHS[:, 1]]
CHANCES = np.array([[0.1, -1], [0.2, 2], [0.3, 3], [0.15, 4], [0.25, 5]])


def table(header, values):
    rows = (f"S{n},{','.join(map(repr, row))}" for n, row in enumerate(np.asarray(values).tolist()))
    return "\n".join([header, *rows])


def archive(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as packed:
        for name, text in files.items():
            packed.writestr(f"{name}.csv", text)
    return content.getvalue()


def two_sheets():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for sheet in book.active, book.create_sheet("other"):
        for row in ["A", "B"], *VALUES:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def percent_units():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("one")
    rows = [["Case", "A", "B"], ["", "%", "%"], ["Dry", 10, 20], ["Wet", 30, -40]]
    for (row, column), value in np.ndenumerate(np.array(rows, object)):
        sheet.write(row, column, value)
    book.save(content)
    return content.getvalue()


def long_table(header, row):
    cells = zip([1, 1, 2, 2], "ABAB", np.ravel(VALUES), strict=True)
    return "\n".join([header, *(row.format(*each) for each in cells)])


# The file, words of its error, the options that this names, and the values then.
CASES = [
    ("asset,S1,S2\nA,0.1,0.3\nB,0.2,-0.4", "seem to be in the rows", {"transpose": True}, VALUES),
    ("A,B,note\n0.1,0.2,x\n0.3,-0.4,y", "has text, not numbers", {"columns": ["A", "B"]}, VALUES),
    (PLAIN.replace(",", "~"), "no rows of numbers", {"separator": "~"}, VALUES),
    (
        PLAIN + "2024-03-31,-99.99,1",
        "marker of a gap",
        {"missing_values": [-99.99]},
        [*VALUES, [np.nan, 1]],
    ),
    (
        PLAIN + "2024-03-31,closed,1",
        "marks a gap",
        {"missing_values": ["closed"]},
        [*VALUES, [np.nan, 1]],
    ),
    (percent_units(), "row of units says %", {"percent": True}, VALUES),
    (
        table("Case,probability,A", CHANCES),
        "holds probabilities",
        {"columns": ["A"]},
        CHANCES[:, 1:],
    ),
    (PLAIN + "2024-03-31,1,2,3", "column with no name", {"columns": "A:C"}, [*VALUES, [1, 2]]),
    (table("Case,P,Q,R,S", QUOTES), "look like the open", {"field": "S"}, QUOTES[:, 3:]),
    (
        table("Case,Open,High,Low,Close", QUOTES),
        "it has the fields",
        {"field": "Close"},
        QUOTES[:, 3:],
    ),
    ("Date,A,B\n01/02/2024,0.1,0.2\n03/04/2024,0.3,-0.4", "", {"dayfirst": True}, VALUES),
    (
        "K,A\n10,0.1\n20,0.2\n40,0.3",
        "row labels or an asset",
        {"labels": True},
        [[0.1], [0.2], [0.3]],
    ),
    (
        "Case,A,B,,Case,A,B\nDry,0.1,0.2,,Dry,1,2\nWet,0.3,-0.4,,Wet,3,4",
        "side by side",
        {"columns": "A:C"},
        VALUES,
    ),
    (
        long_table("Scenario,Kind,x,y", "{},{},{},0.5"),
        "could name the assets",
        {"asset_column": "Kind"},
        VALUES,
        {"field": "x"},
    ),
    (
        long_table("k,asset,return", "{}.5,{},{}"),
        "no column of scenarios",
        {"labels": True},
        VALUES,
        {"asset_column": "asset"},
    ),
    (PLAIN.replace("A", "Łódź żółć").encode("cp1250"), "code page", {"encoding": "cp1250"}, VALUES),
    (two_sheets(), "tables on the sheets", {"sheet": "other"}, VALUES),
    (archive(one=PLAIN, two=PLAIN), "must give one asset", {"table": "one.csv"}, VALUES),
    ('A,B\n"1,100","1,200"', "could have a decimal mark", {"decimal": ","}, [[1.1, 1.2]]),
    (PLAIN, "table's decimal mark is", {"decimal": "."}, VALUES, {"decimal": ","}),
    (BODY, "where the assets' names should be", {"header": False}, VALUES),
    (",A,B\n,$/t,$/kg\n,AAA,BBB\n" + BODY, "could each be the header", {"header": 3}, VALUES),
    (
        ",A,B,A,B\n,u,v,v,u\n,x,x,y,y\nS1,0.1,0.2,1,2\nS2,0.3,-0.4,3,4",
        "does not tell the assets apart",
        {"columns": "A:C", "header": 1},
        VALUES,
    ),
    (f"{PLAIN}\nOther\n{PLAIN}", "holds two tables", {"table": 2}, VALUES),
    (
        "Case,A,B\nDry,0.1,0.2\nWet,0.3,-0.4\nAverage,1,1",
        "a scenario or a statistic",
        {"rows": (1, 3)},
        VALUES,
    ),
    (
        PLAIN + "2024-03-31,1,1\nKennzahlen,,\nQuote,5,6",
        "under the heading",
        {"rows": (1, 3)},
        VALUES,
    ),
    (PLAIN + "2024-03-31,1,1\n2024-04-31,1,1", "not a date like", {"rows": (1, 3)}, VALUES),
    (
        long_table("scenario,asset,property,low,high", "{0},{1},return,{2},9\n{0},{1},cost,1,9"),
        "has values in the columns",
        {"columns": ["low"]},
        VALUES,
        {"field": "return"},
    ),
    (
        gzip.compress(PLAIN.encode()),
        "leave field= out",
        {"field": None},
        VALUES,
        {"field": "Close"},
    ),
]


def error_of(read, content, given):
    with pytest.raises(jaxpo.InputError) as caught:
        read(content, **given)
    return str(caught.value)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[1]} {case[2]}")
def test_the_option_works(read, case):
    content, words, options, expected, given = (*case, {})[:5]
    message = error_of(read, content, given)
    assert words in message
    assert all(f"{name}=" in message for name in options)
    np.testing.assert_allclose(read(content, **given | options), expected)


def test_every_message_that_names_an_option_has_a_case(read):
    messages = "\n".join(error_of(read, case[0], (*case, {})[4]) for case in CASES)
    names = "|".join(jaxpo.read_table.__kwdefaults__)
    # These say that a given option is wrong, or belong to the asset table of a study. The last is
    # a warning, which test_summaries_and_headers.py follows.
    exempt = re.compile(r"^\w+=|where rows= and|holds several files|choose the lines")
    untested = []
    for path in (Path(jaxpo.__file__).parent / "tables").rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {each.value for each in ast.walk(tree) if isinstance(each, ast.Expr)}
        for node in set(ast.walk(tree)) - docstrings:
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(text, str) and re.search(rf"\b({names})=", text):
                untested += [] if text in messages or exempt.search(text) else [text]
    assert untested == []
