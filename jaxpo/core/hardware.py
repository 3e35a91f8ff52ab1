"""The device that a computation is meant for, and what decides its methods and widths."""

import os
from typing import Any, NamedTuple

import jax

from jaxpo.errors import InputError

CPU = "cpu"
ACCELERATOR = "accelerator"
# In bytes. On a CPU, a batch that takes more memory than this runs no faster.
LARGEST_CPU_BATCH = 2**31
# The part of a device's memory that one batch may take. The rest is for the tables, the user's own
# arrays, and the error of the estimate.
BATCH_SHARE = 0.5

# Whose methods the trace in progress takes: `with PLANNED_FOR(kind)` sets it. Unlike a global
# variable, it is part of the key under which JAX keeps a trace.
PLANNED_FOR = jax.make_user_context(CPU)


class Hardware(NamedTuple):
    """All that a schedule knows of a device."""

    kind: str  # CPU or ACCELERATOR
    memory: float  # the bytes that the lanes of a batch may take together


def chosen_device() -> Any:
    """The device or platform of this thread's ``jax.default_device``, if there is one."""
    config: Any = jax.config
    return config.jax_default_device


def default_device() -> Any:
    """The device on which JAX puts an array by default."""
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def kind_of(device: Any) -> str:
    """Whose methods and widths a device takes: its own, unless ``JAXPO_SCHEDULE`` names others."""
    given = os.environ.get("JAXPO_SCHEDULE", "")
    if given.lower() not in ("", CPU, ACCELERATOR):
        raise InputError(
            f"the environment variable JAXPO_SCHEDULE is {given!r}. Set it to {ACCELERATOR} or "
            f"{CPU}, or leave it unset."
        )
    return given.lower() or (CPU if device.platform == "cpu" else ACCELERATOR)


def prefers_few_steps() -> bool:
    """Whether a loop step of the trace in progress costs more than much arithmetic within it."""
    return PLANNED_FOR.value == ACCELERATOR


def unfused(values: jax.Array) -> jax.Array:
    """The values, and their cotangents, from a kernel of their own if on an accelerator.

    A GPU gives each entry of a concatenation to one thread, with any sum that XLA has fused into
    it. On an H100 a kernel with such a sum of 1,000 terms took 260 microseconds.

    Returns:
        The same values.
    """
    return jax.lax.optimization_barrier(values) if prefers_few_steps() else values


def memory_limit(device: Any) -> int | None:
    """The bytes of a device's own memory that this process may use; None if it reports none."""
    return (device.memory_stats() or {}).get("bytes_limit")


def device_memory(device: Any) -> float | None:
    """The bytes of a device's own memory that a batch may take; None if it reports no limit."""
    # Not a part of what is free, since the same call would then get other widths at other times.
    limit = memory_limit(device)
    return BATCH_SHARE * limit if limit else None


def default_hardware() -> Hardware:
    """That of the default device, for which a trace is planned."""
    device = default_device()
    return Hardware(kind_of(device), device_memory(device) or LARGEST_CPU_BATCH)
