"""Compile for an NVIDIA H100 with XLA's real GPU compiler and no device.

This needs jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12, but none of their
dependencies, and the variables in ENVIRONMENT before JAX starts.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies
from jax.extend import core

from benchmarks.hlo import Module, Work
from benchmarks.steps import Traced, as_accelerator
from jaxpo.core import hardware
from jaxpo.runtime.programs import compiler_options

ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
# The SXM5 card with 80 GB, under the names of XLA's GpuDeviceInfoProto.
FIGURES = {
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "device_address_bits": 64,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
    "driver_version": '"13.0.0"',
    "cub_version": '"3.1.2"',
}
# JAX takes this part of a GPU's memory, unless it is told otherwise.
MEMORY_LIMIT = 0.75 * FIGURES["device_memory_size"]
# What XLA allots to cuBLAS for any number of lanes, in bytes.
WORKSPACE = 32 * 2**20
# The assumptions of the modelled time, in seconds: to launch a kernel, and to send the condition of
# a loop or a branch to the host.
LAUNCH = 4e-6
ROUND_TRIP = 20e-6


@functools.cache
def device() -> Any:
    """A device that programs can be compiled for, but not run on."""
    figures = " ".join(f"{name}: {value}" for name, value in FIGURES.items())
    text = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {figures} }}'
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology="1x1x1"
    ).devices[0]


@contextlib.contextmanager
def as_h100() -> Iterator[None]:
    """Take the methods of an accelerator, and the widths for this one's memory."""
    with as_accelerator(), mock.patch.object(hardware, "memory_limit", return_value=MEMORY_LIMIT):
        yield


class Compiled:
    """A program for the H100.

    Attributes:
        memory: The bytes that XLA allots for its results and its intermediate values.
        module: What it launches.
    """

    def __init__(self, traced: Traced, is_top_level: bool = True) -> None:
        """A top-level function sets options for the compiler, and a user's ``jit`` none."""
        sharding = jax.sharding.SingleDeviceSharding(device())
        shapes = [
            jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding)
            for each in traced.closed.in_avals
        ]
        lowered = jax.jit(core.jaxpr_as_fun(traced.closed)).lower(*shapes)
        executable = lowered.compile(compiler_options("gpu", True) if is_top_level else {})
        analysis = executable.memory_analysis()
        self.memory = analysis.temp_size_in_bytes + analysis.output_size_in_bytes
        self.module = Module(executable.as_text())


def modelled_seconds(work: Work) -> float:
    """Launches, round trips and memory traffic, with no overlap and no time for arithmetic."""
    waiting = LAUNCH * work.kernels + ROUND_TRIP * work.round_trips
    return waiting + work.moved / FIGURES["memory_bandwidth"]
