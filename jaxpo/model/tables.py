"""The arrays of a set of scenarios, for NumPy and for JAX."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxpo.runtime.padding import padded_length, padded_table
from jaxpo.runtime.process import double_precision, host_device


class Tables(Mapping[str, np.ndarray]):
    """Read-only tables by name. They are stored once and padded, and JAX shares their memory."""

    def __init__(self, tables: Mapping[str, np.ndarray], probabilities: np.ndarray) -> None:
        self.length = len(probabilities)
        self.padded = {name: padded_table(values) for name, values in tables.items()}
        self._probabilities = np.pad(probabilities, (0, padded_length(self.length) - self.length))
        self._probabilities.flags.writeable = False
        self._on_device: dict[tuple[str | None, bool], jax.Array] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.padded[name][: self.length]

    def __iter__(self) -> Iterator[str]:
        return iter(self.padded)

    def __len__(self) -> int:
        return len(self.padded)

    @property
    def probabilities(self) -> np.ndarray:
        """One for each scenario."""
        return self._probabilities[: self.length]

    def on_device(self, name: str | None, padded: bool) -> jax.Array:
        """A table, or the probabilities for None, in float64. Padding has probability zero."""
        if (name, padded) not in self._on_device:
            values = self._probabilities if name is None else self.padded[name]
            # On the host, but not committed to it, so that any program can take it.
            with double_precision(), jax.default_device(host_device()):
                self._on_device[name, padded] = jax.device_put(
                    values if padded else values[: self.length], may_alias=True
                )
        return self._on_device[name, padded]

    def __getstate__(self) -> dict[str, Any]:
        # A device array that is unpickled without x64 would come back as float32.
        return self.__dict__ | {"_on_device": {}}
