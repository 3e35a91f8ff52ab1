"""The manual's examples and the notebooks run. These need the extra "dev", and take minutes."""

import json
import os
import re
import subprocess
import sys
from unittest import mock

import pytest
from jax._src.clusters.slurm_cluster import SlurmCluster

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


@pytest.mark.parametrize(
    ("launch", "joins"),
    [
        ({"NTASKS": "4", "STEP_NODELIST": "node[1-2]"}, True),
        ({"NTASKS": "1", "STEP_NODELIST": "node1"}, False),
        ({"NTASKS": "4"}, False),
        ({}, False),
    ],
)
def test_the_slurm_snippet_joins_only_processes_that_jax_can_find(launch, joins):
    page = (ROOT / "docs" / "sweeps.md").read_text(encoding="utf-8")
    (condition,) = re.findall(r"if (.*):\n    jax.distributed.initialize", page)
    job = {"JOB_ID": "7", "PROCID": "0", "LOCALID": "0"} | launch
    with mock.patch.dict(os.environ, {f"SLURM_{name}": job[name] for name in job}, clear=True):
        assert eval(condition, {"os": os}) == joins
        assert joins == (SlurmCluster.is_env_present() and SlurmCluster.get_process_count() > 1)


def test_each_departure_from_the_paper_names_a_test_that_exists():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "method.md").read_text(encoding="utf-8"))
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    assert len(named) >= 8
    assert [name for name in named if f"def {name}(" not in sources] == []
