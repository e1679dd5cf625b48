"""What a fit keeps of its named covariance."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NamedCovariance:
    """Its `name`, whether it was fitted by `reml`, and the `ddf` of its tests."""

    name: str
    reml: bool
    ddf: str
