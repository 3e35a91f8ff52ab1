"""Seeded properties of the reader. JAXPO_FUZZ=100000 runs that many seeds of each."""

import contextlib
import os
import warnings

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxpo import InputError, JaxpoWarning, Scenarios
from jaxpo.tables.parsing.dates import parse_dates
from jaxpo.tables.parsing.numbers import parse_number
from jaxpo.tables.reading.grid.conversion import parse_column
from tests.tables.reading.writers import damaged, written
from tests.tables.samples import assert_same

SEEDS = int(os.environ.get("JAXPO_FUZZ", 400))
FAILED_ONCE = 12_491, 13_119, 16_932


def test_any_table_in_any_layout_reads_back_the_same(read):
    for seed in *range(SEEDS), *FAILED_ONCE:
        content, options, table, about = written(seed)
        try:
            found = read(content, **options)
            assert_same(found, table, 1e-12 if table.abs().max(axis=None) < 1 else 0.06)
            assert list(found.index) == list(table.index)
        except Exception as error:
            raise AssertionError(f"seed {seed}: {about}") from error


def test_a_damaged_file_gives_an_input_error_and_no_other(read):
    refused = 0
    for seed in range(SEEDS):
        content, options, _, about = written(seed)
        try:
            with warnings.catch_warnings(action="ignore", category=JaxpoWarning):
                table = read(damaged(content, seed), **options)
                with contextlib.suppress(InputError):
                    Scenarios.from_prices(table.abs() + 1, missing="drop_scenarios")
        except InputError:
            refused += 1
        except Exception as error:
            raise AssertionError(f"seed {seed}: {about}") from error
    assert refused > SEEDS / 2


@settings(max_examples=SEEDS)
@given(
    st.lists(st.text("0123456789" * 2 + "..,,+-eE% $€()n", max_size=9), min_size=1, max_size=4),
    st.sampled_from(".,"),
)
@example(["0%0"], ".")
def test_a_column_at_once_is_its_cells_one_by_one(cells, mark):
    cells = [cell.strip() for cell in cells]
    expected = [parse_number(cell, mark) for cell in cells]
    if None in expected:
        with pytest.raises(InputError, match=f"^{expected.index(None)}: "):
            parse_column(pa.array(cells), mark, [], str)
    else:
        np.testing.assert_array_equal(parse_column(pa.array(cells), mark, [], str), expected)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_no_digit_is_lost(numbers):
    assert parse_column(pa.array(map(repr, numbers)), ".", [], str).tolist() == numbers


PIECES = [
    "2024",
    "01",
    "13",
    "7",
    "99",
    "0",
    "-",
    "/",
    ".",
    " ",
    ":",
    "T",
    "Jan",
    "mai",
    "+",
    "Z",
    "PM",
]


@settings(max_examples=SEEDS)
@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=12).map("".join), min_size=1, max_size=3)
)
def test_any_text_is_dates_or_an_input_error(cells):
    with contextlib.suppress(InputError):
        assert parse_dates(cells, None, str, "").notna().sum() == len(cells)
