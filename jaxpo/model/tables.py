"""The arrays of a set of scenarios, for NumPy and for JAX."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxpo.runtime.padding import padded_length, padded_table


class Tables(Mapping[str, np.ndarray]):
    """Read-only tables by name. They are stored once and padded, and JAX shares their memory."""

    def __init__(self, tables: Mapping[str, np.ndarray], probabilities: np.ndarray) -> None:
        self.length = len(probabilities)
        self.padded = {name: padded_table(values) for name, values in tables.items()}
        self._probabilities = np.pad(probabilities, (0, padded_length(self.length) - self.length))
        self._probabilities.flags.writeable = False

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

    def for_solver(self, name: str | None, padded: bool) -> np.ndarray:
        """A table, or the probabilities for None. Padding has probability zero."""
        values = self._probabilities if name is None else self.padded[name]
        return values if padded else values[: self.length]
