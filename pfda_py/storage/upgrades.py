"""The fields that older format versions wrote, as today's classes take them."""

from typing import Any

from pfda_py.storage.records import class_named


def upgraded(version: int, name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, a response was Gaussian or binary."""
    if version < 3 and name == "Structure":
        binary = class_named("Binary")
        fields["families"] = tuple(binary() if flag else None for flag in fields.pop("binary"))
    return fields
