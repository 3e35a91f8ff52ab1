"""The checks of benchmarks/hlo.py and benchmarks/gpu.py can fail. Neither needs a GPU here."""

import numpy as np
import pytest

from benchmarks import gpu, hlo
from benchmarks.workloads import Outcome

MODULE = """
%add (a: f64[], b: f64[]) -> f64[] {
  ROOT %sum = f64[] add(%a, %b)
}
%fused (p: f64[8]) -> f64[8] {
  ROOT %s = f64[8]{0} scatter(%p, %i, %u), UNIQUE to_apply=%add, metadata={op_name="f/scatter-add"}
}
%test (state: (f64[8], s32[])) -> pred[] {
  ROOT %go = pred[] fusion(%state), kind=kLoop, calls=%other
}
%body (state: (f64[8], s32[])) -> (f64[8], s32[]) {
  %x = f64[8]{0} get-tuple-element(%state), index=0
  %y = (f64[8]{0}, s32[2]{0}) custom-call(%x, %x), custom_call_target="TARGET"
}
ENTRY %main (x: f64[8]) -> f64[8] {
  %x = f64[8]{0} parameter(0)
  %first = f64[8]{0} custom-call(%x), custom_call_target="cusolver_gesvd_ffi"
  %w = (f64[8]{0}) while(%first), condition=%test, body=%body, metadata={op_name="f(site1)/while"}
}
"""


def module(target="cusolver_potrf_ffi", unique="unique_indices=true,"):
    return hlo.Module(MODULE.replace("TARGET", target).replace("UNIQUE", unique))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"target": "cusolver_gesvd_ffi"}, "loops over the lanes"),
        ({"target": "xla_ffi_python_gpu_callback"}, "host callback"),
        ({"unique": ""}, "no fixed order"),
    ],
)
def test_each_fault_of_a_compiled_module_is_found(change, fault):
    assert module().faults() == []
    (found,) = module(**change).faults()
    assert fault in found


def test_kernels_and_bytes_count_once_for_each_step_of_their_loop():
    work = module().work(np.array([99, 5]))
    assert work == hlo.Work(kernels=1 + 6 + 5, round_trips=6, moved=128 + 6 * 1 + 5 * (64 + 72))


@pytest.mark.parametrize("found", [[1.0, 2.001], [1.0, np.nan]])
def test_an_answer_that_differs_from_the_cpus_fails_its_row(found):
    expected = Outcome([1.0, 2.0])
    assert gpu.compare(Outcome([1.0, 2.000002]), expected, 1e-4) == "within 1e-06"
    with pytest.raises(gpu.RowError, match="differs from the CPU"):
        gpu.compare(Outcome(found), expected, 1e-4)


@pytest.mark.slow
def test_a_row_that_fails_does_not_stop_the_next(capsys):
    assert not gpu.report(["no such row", gpu.ONE], is_small=True, minutes=5)
    *_, failed, passed = capsys.readouterr().out.splitlines()
    assert "**Failed:** the GPU's process: KeyError" in failed
    assert passed.endswith("| within 0e+00 |")
