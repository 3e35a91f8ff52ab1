"""One table of a TOML file, whose keys and types are checked against a schema."""

from collections.abc import Mapping
from typing import Any

from jaxpo.errors import InputError, listing, suggestion

TYPE_WORDS = {
    str: "text in quotes",
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}

Schema = Mapping[str, type | tuple[type, ...]]


class Section:
    """The values of one TOML table. ``where`` names the table in error messages."""

    def __init__(self, values: Any, where: str, schema: Schema) -> None:
        if not isinstance(values, dict):
            raise InputError(f"{where} must be a table of keys and values.")
        self.values = values
        self.where = where
        for key, value in values.items():
            if key not in schema:
                hint = suggestion(key.lower(), schema) or f" Its keys are {listing(schema, 20)}."
                raise InputError(f"{where} has an unknown key {key!r}.{hint}")
            allowed = schema[key]
            kinds = allowed if isinstance(allowed, tuple) else (allowed,)
            if type(value) not in kinds and not (type(value) is int and float in kinds):
                raise InputError(
                    f"{key} in {where} must be {' or '.join(TYPE_WORDS[kind] for kind in kinds)}, "
                    f"not {value!r}."
                )

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        if key not in self.values:
            raise InputError(f"{self.where} needs the key {key!r}.")
        return self.values[key]

    def get(self, key: str, default: Any = None) -> Any:
        """The value of an optional key."""
        return self.values.get(key, default)

    def only(self, *keys: str) -> dict[str, Any]:
        """Those of ``keys`` that are given, as keyword arguments."""
        return {key: self.values[key] for key in keys if key in self.values}

    def one_of(self, *keys: str) -> str:
        """Which of ``keys`` is given. It is an error unless exactly one is."""
        given = list(self.only(*keys))
        if len(given) != 1:
            raise InputError(f"{self.where} needs exactly one of {listing(keys)}.")
        return given[0]


def choice(word: Any, choices: Mapping[str, Any], what: str) -> Any:
    """The choice that ``word`` names, whatever its case and its spaces, hyphens or underscores."""

    def normalise(name: Any) -> str:
        return "".join(letter for letter in str(name).lower() if letter.isalnum())

    for name, value in choices.items():
        if normalise(name) == normalise(word):
            return value
    raise InputError(
        f"{what} is {word!r}, but must be one of {listing(choices, 20)}.{suggestion(word, choices)}"
    )
