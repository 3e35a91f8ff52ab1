import pandas as pd
import pytest

from jaxpo import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", **options)

    return read


@pytest.fixture
def clean(shared):
    return pd.read_csv(shared / "cases" / "clean.csv", index_col=0)
