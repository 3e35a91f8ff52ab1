"""`jaxpo check`, and results that are written whole or not at all."""

import inspect
import os
from pathlib import Path

import pytest

import jaxpo
from jaxpo.cli import main
from jaxpo.io.files import staging_folder
from jaxpo.search import Engine
from jaxpo.study.inputs import READING
from tests.tables.samples import RETURNS

STUDY = """
scenarios.returns = { file = "r.csv", percent = true, columns = "A:D", rows = [1, 15] }
assets = "a.csv"
constraints = [{ type = "group", name = "Sea", members = { site = "at sea" }, upper = 0.3 }]
"""


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Engine, "solve", None)
    monkeypatch.chdir(tmp_path)
    (100 * RETURNS).assign(probability=1 / 14).to_csv("r.csv")
    Path("a.csv").write_text("Asset,Site\nWind,at sea\nSüd,land\nGas,land\n", "utf-8")

    def check(name, text, *flags):
        Path(name).write_bytes(text.encode("cp1252"))
        code, said = main(["check", name, *flags]), capsys.readouterr()
        return code, " ".join((said.out + said.err).split())

    return check


def test_a_table(check):
    text = (
        "Fonds\nDatum;Süd;Gas\n29.02.2024;1,5;-99,99\n31.01.2024;-2;0,5\nMittelwert;0;0\nQuelle\n"
    )
    code, said = check("t.csv", text)
    assert (code, "missing_values=[-99.99]" in said) == (1, True)
    assert check("t.csv", text, "--percent", "--missing-values", "-99.99") == (
        0,
        "t.csv Format text Encoding windows-1252 Separator ';' Header line 2 Row labels from "
        "'Datum' Dates 2024-01-31 to 2024-02-29, newest first Rows 2 Assets 2: 'Süd', 'Gas' Left "
        "out line 1, above the table; line 6, below the table; line 5 ('Mittelwert'), a statistic "
        "Values from -0.02 to 0.015; 1 gap",
    )


def test_a_study(check):
    code, said = check("s.toml", STUDY + "sweep.risk_aversions = [0, 1]")
    assert code == 0
    for part in (
        "returns: r.csv",
        "assets: a.csv",
        "3 assets, 14 scenarios",
        "all be met",
        "2 points",
    ):
        assert part in said
    assert sorted(os.listdir()) == ["a.csv", "r.csv", "s.toml"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STUDY.replace("upper = 0.3", "lower = 1.5"), "Sea"),
        (STUDY + "sweep.risk_aversions = [0, 2]", "each risk aversion must be from 0 to 1"),
        (STUDY + "sweep.limits.See = [0.1]", "'See'"),
        (STUDY + "target = { above_quantile = 80, extra = 0.1 }", "above_quantile must be from 0"),
        (STUDY + "problem.starts = 0", "starts must be a whole number"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than"),
        ("a = " + "{ a = " * 100 + "1" + "}" * 100, "nested more than"),
        ("a." * 50_000 + "a = 1", "nested more than"),
    ],
    ids=range(8),
)
def test_a_fault_anywhere_in_a_study_is_found(check, text, cause):
    code, said = check("s.toml", text)
    assert code == 1
    assert cause in said


@pytest.mark.parametrize("other", ["At Sea", "at-sea", "at  sea", "át sea"])
def test_no_asset_escapes_a_group_by_its_spelling(check, other):
    Path("a.csv").write_text(f"Asset,Site\nWind,at sea\nSüd,{other}\nGas,land\n", "utf-8")
    code, said = check("s.toml", STUDY)
    assert (code, "'Süd' would be left out" in said) == (1, True)
    assert check("s.toml", STUDY.replace('"at sea"', f'["at sea", "{other}"]'))[0] == 0


def test_every_option_has_its_key():
    assert set(READING) ^ set(inspect.signature(jaxpo.read_table).parameters) == {"file", "path"}


@pytest.mark.parametrize("fault", [PermissionError(13, "in use"), KeyboardInterrupt(), "lock file"])
def test_a_locked_result_leaves_the_earlier_ones_as_they_were(tmp_path, monkeypatch, fault):
    def contents():
        return {file.name: file.read_text() for file in tmp_path.iterdir()}

    def replace(source, target):
        if target.name == "weights.csv":
            raise fault
        os.replace(source, target)

    def write():
        with staging_folder(tmp_path) as scratch:
            for name in "a.png", "report.html", "weights.csv", "z.png":
                (scratch / name).write_text("later")

    for name in ["report.html", "weights.csv"] + [".~lock.weights.csv#"] * (fault == "lock file"):
        (tmp_path / name).write_text("earlier")
    before = contents()
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(
        (jaxpo.InputError, KeyboardInterrupt), match=r"^$|weights.csv: it is locked"
    ):
        write()
    assert contents() == before
