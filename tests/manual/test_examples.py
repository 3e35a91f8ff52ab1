"""The manual's examples and the notebooks run. These need the extra "dev", and take minutes."""

import json
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, output_of, python

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    code = "\n".join(["import os, sys; os.chdir(sys.argv[1])", *blocks, "print('done')"])
    assert output_of(python(code, tmp_path, MPLBACKEND="Agg")).endswith("done\n")


def test_the_script_for_many_processes_runs(tmp_path):
    page = (ROOT / "docs" / "running.md").read_text(encoding="utf-8")
    (script := tmp_path / "script.py").write_text(
        re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0]
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert len(set(json.loads(printed.stdout))) == 8


def test_each_departure_from_the_paper_names_a_test_that_exists():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "method.md").read_text(encoding="utf-8"))
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert len(named) >= 8
    assert [name for name in named if f"def {name}(" not in sources] == []
