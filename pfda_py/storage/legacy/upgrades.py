"""The fields that older format versions wrote, as today's schema has them."""

from typing import Any

import numpy as np

from pfda_py.storage.schema import class_named


def upgraded(version: int, name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record of this `name`, from a file of this `version`."""
    if version < 6 and name == "Expression":
        return fields | {"is_legacy": True}
    if version < 5 and name == "Clustered":
        return _clustered(fields)
    return _structure(version, fields) if version < 5 and name == "Structure" else fields


def _clustered(fields: dict[str, Any]) -> dict[str, Any]:
    """Each cluster's information was a full matrix; none were kept if the clusters were many."""
    shares, size = fields.pop("shares"), len(fields["root"])
    del fields["boosts"]
    values, vectors = np.linalg.eigh(shares)
    values = np.where(values < 1 - 1e-6, values, 0.0).ravel()
    vectors, starts = vectors.swapaxes(1, 2).reshape(-1, size), size * np.arange(len(shares) + 1)
    scales = values, values**2 / (1 - values), values / np.sqrt(1 - values)
    forms = tuple(class_named("Forms")(vectors, each, starts) for each in scales)
    return fields | {"forms": forms, "slight": np.zeros((size, size)), "is_requested": True}


def _structure(version: int, fields: dict[str, Any]) -> dict[str, Any]:
    """A response had a family or an error model, and before version 3 was Gaussian or binary."""
    if version < 3:
        binary = class_named("Binary")
        fields["families"] = tuple(binary() if flag else None for flag in fields.pop("binary"))
    families = fields.pop("families")
    errors = fields.pop("errors", ()) or (class_named("ErrorModel")(),) * len(families)
    likelihoods = tuple(family or model for family, model in zip(families, errors, strict=True))
    return fields | {"likelihoods": likelihoods, "n_levels": 1 + bool(fields.pop("nested", False))}
