"""The classes that users choose among by name. Defining one is all it takes to add it."""

import dataclasses
from typing import Any, ClassVar


class Kind:
    """A base class whose dataclasses a study can name, unless declared ``internal=True``."""

    internal: ClassVar[bool] = True

    def __init_subclass__(cls, *, internal: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.internal = internal


def kinds_of(base: type[Kind]) -> dict[str, Any]:
    """The public subclasses of ``base``, by name. Of two with one name, the later counts."""
    kinds: dict[str, Any] = {}
    for each in base.__subclasses__():
        if dataclasses.is_dataclass(each) and not each.internal:
            kinds[each.__name__] = each
        kinds |= kinds_of(each)
    return kinds
