import json
import os
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpo
from jaxpo.cli import main
from jaxpo.io.files import staging_folder
from tests.support import FILES, assert_exact, small, stages


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The example study, run from another folder."""
    folder = tmp_path_factory.mktemp("example")
    assert main(["init", str(folder / "study")]) == 0
    assert main(["run", str(folder / "study" / "study.toml"), "--out", str(folder / "out")]) == 0
    return folder


@pytest.mark.slow
def test_the_demo_is_the_example_study(example, tmp_path):
    printed = subprocess.run(
        [sys.executable, "-m", "jaxpo", "demo", "--out", tmp_path],
        capture_output=True,
        text=True,
        check=True,
    )
    assert printed.stderr == ""
    assert re.search(r"Marginal cost +-\d+(\.\d+)? GW", printed.stdout)
    assert {"pdf.png", "allocation.png", "landscape.png", "report.html"} <= set(contents(tmp_path))
    for name in "weights.csv", "summary.json":
        assert contents(tmp_path)[name] == contents(example / "out")[name]


def test_the_results_are_those_of_the_library(example):
    returns, costs, assets = (
        pd.read_csv(example / "study" / f"{name}.csv", index_col=0)
        for name in ("returns", "costs", "assets")
    )
    constraints = [
        jaxpo.Capacity(assets["capacity"]),
        jaxpo.Group(assets["technology"] == "offshore", upper=0.15),
    ]
    best = jaxpo.optimize(
        jaxpo.Problem(jaxpo.Scenarios(returns, costs=costs), budget=250, constraints=constraints)
    )
    np.testing.assert_allclose(
        pd.read_csv(example / "out" / "weights.csv", index_col=0)["optimal_quantity"],
        best.quantities,
        atol=1e-8,
    )
    summary = json.loads((example / "out" / "summary.json").read_text())
    assert summary["optimum"]["objective"] == pytest.approx(best.objective)
    assert summary["match"]["probability_after"] == pytest.approx(0.3, abs=0.005)
    assert jaxpo.Sweep.load(example / "out" / "sweep.nc").status.shape == (25, 21)


@pytest.mark.slow
def test_a_landscape_in_one_wide_batch_gives_the_same_results(example, tmp_path):
    study = shutil.copytree(example / "study", tmp_path / "study") / "study.toml"
    study.write_text(study.read_text().replace("# batch_size", "batch_size"))
    with stages() as ran:
        assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    assert max(run.width for run in ran) == (25 * 21 if jax.default_backend() == "cpu" else 1024)
    wide, usual = (jaxpo.Sweep.load(each / "out" / "sweep.nc") for each in (tmp_path, example))
    np.testing.assert_allclose(wide.objective, usual.objective, rtol=0, atol=1e-8)
    assert contents(tmp_path / "out")["summary.json"] == contents(example / "out")["summary.json"]


def test_init_overwrites_nothing(example, capsys):
    before = contents(example / "study")
    assert main(["init", str(example / "study")]) == 1
    assert "nothing was changed" in capsys.readouterr().err
    assert contents(example / "study") == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("risk_aversion = 0.5", "risk_aversoin = 0.5", "Did you mean 'risk_aversion'"),
        ("[target]", "[targt]", "Did you mean 'target'"),
        ("budget = 250", 'budget = "250"', "budget in [problem] must be a number"),
        ("budget = 250", "budget = 2500", "Lower the budget"),
        ("budget = 250", "budget = 2,5", "not valid TOML"),
        ("level = 0.95", "level = 95", "write 0.95"),
        ('risk = "CVaRDeviation"', 'risk = "CVaRDeviaton"', "Did you mean 'CVaRDeviation'"),
        ('"costs.csv"', '"cost.csv"', "Did you mean 'costs.csv'"),
        ('"offshore" }', '"ofshore" }', "Did you mean 'offshore'"),
        ('capacity = "capacity"', 'capacity = "gw"', "no column 'gw'"),
        ('capacity = "capacity"', "", "needs the key 'capacity'"),
        ("extra = 0.10", "extra = 0.9", "at most"),
        ("format = 1", "format = 2", "Upgrade"),
        ("points = 25", "points = 25000000000", "GB of memory"),
    ],
)
def test_a_user_error_is_one_message_and_leaves_earlier_output_whole(
    example, capsys, old, new, cause
):
    text = (example / "study" / "study.toml").read_text()
    before = contents(example / "out")
    assert text.count(old) == 1
    (example / "study" / "wrong.toml").write_text(text.replace(old, new))
    assert main(["run", str(example / "study" / "wrong.toml"), "--out", str(example / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(example / "out") == before


def test_a_failure_while_writing_leaves_earlier_output_whole(tmp_path):
    (tmp_path / "weights.csv").write_text("earlier")

    def write_then_fail():
        with staging_folder(tmp_path) as scratch:
            (scratch / "weights.csv").write_text("later")
            raise OSError(28, "No space left on device")

    with pytest.raises(jaxpo.InputError, match="No space left"):
        write_then_fail()
    assert contents(tmp_path) == {"weights.csv": b"earlier"}


NAMES = [
    "=SUM(A1)",
    "<b>",
    "$x$",
    "$\\nope{$",
    "007",
    "Süd",
    "<script>document.title='ran'</script>",
    "-1",
]


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """The stored study of format 1, on a long table with awkward names."""
    folder = tmp_path_factory.mktemp("own")
    shutil.copy(FILES / "study_format_1.toml", folder)
    long = (
        pd.DataFrame(small().returns, columns=NAMES)
        .rename_axis(index="scenario", columns="asset")
        .stack()
    )
    long.rename("return").to_csv(folder / "returns.csv", sep=";", decimal=",")
    pd.Series(np.arange(1, 61) / 1830, name="p").to_csv(folder / "chances.csv", index=False)
    assets = pd.DataFrame(
        {"kind": ["<i>", "$y$"] * 4, "cap": 0.3, "co2": np.arange(8.0)},
        pd.Index(NAMES, name="asset"),
    )
    assets[::-1].to_csv(folder / "weights.csv")
    assert main(["run", str(folder / "study_format_1.toml"), "--out", str(folder / "out")]) == 0
    return folder


def test_a_study_of_format_1_runs_on_the_users_files(own):
    table = pd.read_csv(own / "out" / "weights.csv", dtype={"asset": str})
    rows = np.array([[1.0, 0] * 4, -np.eye(8)[4] - np.eye(8)[5], np.arange(8.0)])
    case = small(
        risk="CVaR",
        level=0.9,
        risk_aversion=0.3,
        probabilities=np.arange(1, 61) / 1830,
        upper=0.3,
        rows=rows,
        limits=np.array([0.4, -0.3, 3]),
    )
    assert_exact(case, table["optimal_weight"])
    assert table["asset"].tolist() == ["'=SUM(A1)", *NAMES[1:-1], "'-1"]
    assert (
        "flat" in json.loads((own / "out" / "summary.json").read_text())["marginal_cost"]["reason"]
    )
    assert (own / "out" / "frontier.png").exists()


def test_results_never_replace_an_input(own, capsys):
    assert main(["run", str(own / "study_format_1.toml"), "--out", str(own)]) == 1
    assert "would replace 'weights.csv'" in capsys.readouterr().err


def test_the_report_is_self_contained_and_escaped(own, example):
    page = (own / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page
    assert not re.search("<b>|<i>|<script", page)
    page = (example / "out" / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{5})', page))
    assert all(
        words in page for words in ("The limits", "Offshore wind", "Marginal cost", "out of sample")
    )


def test_the_report_in_chromium(own, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not installed")
    probe = (
        "<script>onload = () => document.body.dataset.seen = [document.title, "
        "[...document.images].filter(i => i.naturalWidth).length, "
        "document.documentElement.scrollWidth <= innerWidth]</script>"
    )
    (tmp_path / "page.html").write_bytes(
        (own / "out" / "report.html").read_bytes() + probe.encode()
    )
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    command = [
        browser,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout
    assert 'data-seen="Own data,5,true"' in dom


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"returns": np.cov(small().returns.T)}, "covariance or correlation"),
        ({"returns": small().returns, "costs": np.full((60, 8), 0.001)}, "trading fees"),
    ],
)
def test_a_study_warns_of_tables_that_look_like_something_else(tables, cause, tmp_path, capsys):
    for name, values in tables.items():
        pd.DataFrame(values, columns=list("abcdefgh")).to_csv(tmp_path / f"{name}.csv")
    keys = "".join(f'{name} = "{name}.csv"\n' for name in tables)
    (tmp_path / "study.toml").write_text(f"[scenarios]\n{keys}")
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 0
    assert cause in capsys.readouterr().err
    assert cause in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
