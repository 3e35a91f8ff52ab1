"""What griffe, which reads the source without running it, must be told to build the reference."""

from typing import Any

import griffe


def from_dataclasses(name: str) -> griffe.ExprName:
    """The expression ``dataclasses.name``."""
    return griffe.ExprName(name, griffe.ExprName("dataclasses"))


class Reference(griffe.Extension):
    """Shows the arguments of pytrees, and examples as code."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if any(each.callable_path == "jaxpo.core.pytree.pytree" for each in cls.decorators):
            decorator = griffe.Decorator(from_dataclasses("dataclass"), lineno=None, endlineno=None)
            cls.decorators.append(decorator)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        call = attr.value
        if isinstance(call, griffe.ExprCall) and call.canonical_path == "jaxpo.core.pytree.static":
            call.function = from_dataclasses("field")

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        # Under "Example:" it takes the prompts for nested quotations.
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
