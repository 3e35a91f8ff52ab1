"""Files whose layout is worked out from a sample, archives, and the limits on size."""

import bz2
import gzip
import lzma
import os
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxpo import InputError, read_table
from jaxpo.runtime import sizes
from jaxpo.tables.reading.formats import delimited
from jaxpo.tables.reading.grid import cells
from tests.tables.reading.writers import zipped
from tests.tables.samples import PRICES, RETURNS, assert_same, quotes

LARGE = pd.DataFrame(
    np.random.default_rng(0).normal(0, 0.02, (3000, 4)),
    [f"s{n}" for n in range(3000)],
    list("ABCD"),
)
MIDDLE = 1500


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Threads and many pieces, as a file a thousand times as large would get."""
    monkeypatch.setattr(delimited, "PIECE_BYTES", 9999)
    monkeypatch.setattr(cells, "PARALLEL_CELLS", 100)


def with_line(text, table=LARGE):
    lines = table.to_csv().splitlines()
    return "\n".join(["A title", *lines[:MIDDLE], text, *lines[MIDDLE:], "", "The end"])


@pytest.mark.parametrize("line", ["", ",,,,", '# a "comment', "Total 2023,1,2,3,4"])
def test_what_is_no_row_may_stand_anywhere(read, line):
    assert_same(read(with_line(line)), LARGE, 0)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("s0,0.1,0.2,1.2.3,0.4", r"line 1502 \(row s0\), column 'C': '1.2.3'"),
        ("s0,0.1,0.2,0.3,0.4,0.5", "line 1502 has '0.5' in a column with no name"),
        ("Stress\n,A,B,C,D", "two tables.*line 1503, 'Stress'"),
        ('s0,"0.1,0.2,0.3,0.4', "unclosed quote"),
        ('"s0,0.1,0.2,0.3,0.4\n"s1",0.1,0.2,0.3,0.4', "line 1502.*unclosed quote"),
    ],
)
def test_a_fault_far_from_the_sample_is_located(read, line, cause):
    with pytest.raises(InputError, match=cause):
        read(with_line(line))


def test_lines_are_counted_through_quoted_breaks(read):
    table = LARGE.rename(index=lambda label: f"{label}\n# low wind")
    assert list(read(table.to_csv()).index) == list(table.index)
    with pytest.raises(InputError, match=r"line 6002 .*column 'B'"):
        read(table.to_csv() + "last,0.1,x,0.1,0.1\n")


def test_the_decimal_mark_may_show_only_late(read):
    rows = "t;A;B\n" + "".join(f"s{n};1,{n % 900 + 100};7\n" for n in range(3000))
    assert read(rows.replace("s1507;1,707", "s1507;0,5")).iloc[0, 0] == 1.1
    with pytest.raises(InputError, match="decimal="):
        read(rows)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda x: zipped({"a/r.CSV": x, "__MACOSX/a/._r.CSV": b"\0", "README.txt": b"Hello"}),
        lambda x: zipped({"r.csv.gz": gzip.compress(x)}),
    ],
)
def test_archives(read, tmp_path, pack):
    content = pack(RETURNS.to_csv().encode())
    assert_same(read(content), RETURNS)
    assert os.listdir(tmp_path) == ["table"]
    with pytest.raises(InputError, match=r"table: it is (a damaged|not a whole)"):
        read(content[:-30])


def test_a_folder_or_an_archive_with_a_file_for_each_asset(read, tmp_path):
    files = {
        "Wind.csv": quotes()[::-1].to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode(),
        "BRK.B.csv.gz": gzip.compress(quotes(asset="Gas")[1:].to_csv().encode()),
        "Süd.parquet": quotes(asset="Süd").to_parquet(),
        ".DS_Store": b"\0",
        "~$Wind.xlsx": b"\0",
        "chart.png": b"\0",
    }
    (folder := tmp_path / "prices").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    expected = PRICES.iloc[:, ::-1].rename(columns={"Gas": "BRK.B"})
    expected.iloc[0, 0] = np.nan
    assert_same(read_table(folder, field="Close"), expected)
    assert_same(read(zipped(files), field="Close"), expected)
    assert_same(read_table(folder, field="Close", columns=["Süd"]), expected[["Süd"]])
    (folder / "Wind.tsv").write_bytes(files["Wind.csv"])
    with pytest.raises(InputError, match="'Wind' stands more than once"):
        read_table(folder, field="Close")


def test_one_of_several_tables_in_an_archive(read):
    content = zipped({"returns.csv": RETURNS.to_csv(), "prices.csv": PRICES.to_csv()})
    with pytest.raises(InputError, match=r"table='prices.csv'"):
        read(content)
    assert_same(read(content, table="returns"), RETURNS)


@pytest.mark.parametrize("kind", ["gzip", "zip", "nested"])
def test_an_archive_is_refused_by_its_unpacked_size_without_holding_it(read, monkeypatch, kind):
    monkeypatch.setattr(sizes, "memory_ceiling", lambda: 5e8)
    content = gzip.compress(b"0,0\n" * 2**20) * 64
    if kind != "gzip":
        content = zipped({"a.csv.gz": content} if kind == "nested" else {"a.csv": b"0,0\n" * 2**25})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"unpacked.*can have 0.5 GB"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


def test_an_archive_that_understates_its_size(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0,0\n" * 2**22)
        archive.filelist[0].file_size = 100
    with pytest.raises(InputError, match="damaged"):
        read_table(tmp_path / "a.zip")


def test_too_many_columns_are_refused_before_they_are_split(read, monkeypatch):
    monkeypatch.setattr(delimited, "split_records", None)
    with pytest.raises(InputError, match=r"200,000 columns.*10,000 assets"):
        read(
            ",".join(f"Asset{number}" for number in range(200_000)) + "\n" + "0.1," * 199_999 + "0"
        )
