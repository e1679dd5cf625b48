"""A call of the gateway, as every driver receives it."""

from dataclasses import dataclass
from typing import Any

from pfda_py.control import Control


@dataclass(frozen=True)
class Arguments:
    """The gateway's arguments that drivers read, as the caller gave them.

    `pfda` documents `knots`, `penalties`, `df`, `k`, `control`, `method`, `basis`, `family`,
    `progress`, `errors`, `classes` and `covariance`.
    """

    knots: Any = None
    penalties: Any = None
    df: Any = None
    k: Any = None
    control: Control = Control()  # noqa: RUF009
    method: str | None = None
    basis: Any = None
    family: Any = None
    progress: bool | None = None
    errors: Any = None
    classes: Any = None
    covariance: Any = None
