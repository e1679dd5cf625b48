"""The fields that older format versions wrote, as today's schema has them."""

from typing import Any

from pfda_py.storage.schema import class_named


def upgraded(version: int, name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record of this `name`, from a file of this `version`."""
    return _structure(version, fields) if name == "Structure" and version < 5 else fields


def _structure(version: int, fields: dict[str, Any]) -> dict[str, Any]:
    """A response had a family or an error model, and before version 3 was Gaussian or binary."""
    if version < 3:
        binary = class_named("Binary")
        fields["families"] = tuple(binary() if flag else None for flag in fields.pop("binary"))
    families = fields.pop("families")
    errors = fields.pop("errors", ()) or (class_named("ErrorModel")(),) * len(families)
    likelihoods = tuple(family or model for family, model in zip(families, errors, strict=True))
    return fields | {"likelihoods": likelihoods, "n_levels": 1 + bool(fields.pop("nested", False))}
