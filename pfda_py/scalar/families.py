"""Exponential families: statsmodels' own, kept by name so that they can be saved."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.errors import DataError, PfdaError, check_choice

_CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
}
_LINKS = (
    *("Identity", "Log", "LogC", "Logit", "Probit", "Cauchy", "CLogLog", "LogLog"),
    *("Sqrt", "InversePower", "InverseSquared", "Power"),
)


def _families() -> Any:
    with warnings.catch_warnings():
        from statsmodels.genmod import families
    return families


@dataclass(frozen=True)
class Family:
    """A family `name` and its `link_name`. `power` is the exponent of a power link."""

    name: str
    link_name: str
    power: float | None = None

    @classmethod
    def read(cls, given: Any, binary: bool) -> "Family":
        """From a name, a statsmodels family or link, or None to go by the response."""
        families = _families()
        if isinstance(given, type) and given.__module__.startswith("statsmodels"):
            given = given()
        default = "binomial" if binary else "gaussian"
        if given is None or isinstance(given, str):
            name = (given or default).lower().replace(".", "_").replace(" ", "_")
            name = "inverse_gaussian" if name == "inversegaussian" else name
            check_choice("family", name, _CLASSES)
            return cls._with_link(name, getattr(families, _CLASSES[name])().link)
        if isinstance(given, families.links.Link):
            return cls._with_link(default, given)
        for name, class_name in _CLASSES.items():
            if type(given) is getattr(families, class_name):
                return cls._with_link(name, given.link)
        raise PfdaError(
            f"family must be one of {list(_CLASSES)} or its statsmodels object, not {given!r}."
        )

    @classmethod
    def _with_link(cls, name: str, link: Any) -> "Family":
        known = {each.lower(): each for each in _LINKS}
        given = type(link).__name__.lower().replace("_", "")
        if given not in known or not type(link).__module__.startswith("statsmodels"):
            raise PfdaError(f"The link {type(link).__name__} is not among statsmodels' {_LINKS}.")
        if given == "power" and link.power == 0:
            raise PfdaError("statsmodels' Power(0) link is constant. Use its Log link.")
        return cls(name, known[given], float(link.power) if given == "power" else None)

    @cached_property
    def glm(self) -> Any:
        """The statsmodels family."""
        check_choice("link", self.link_name, _LINKS)
        link = getattr(_families().links, self.link_name)(*filter(None, [self.power]))
        return getattr(_families(), _CLASSES[self.name])(link, check_link=False)

    @property
    def has_scale(self) -> bool:
        return self.name not in ("binomial", "poisson")

    @property
    def is_linear(self) -> bool:
        return self == GAUSSIAN

    def mean(self, predictor: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.glm.link.inverse(predictor)

    def allows(self, mean: Array) -> Array:
        """Which means are in the family's range."""
        low = -np.inf if self.name == "gaussian" else 0.0
        high = 1.0 if self.name == "binomial" else np.inf
        return (mean >= low) & (mean <= high)

    def deviance(self, y: Array, mean: Array, trials: Array | None = None) -> float:
        """The deviance, or infinity if any mean is outside the family's range."""
        if not self.allows(mean).all():
            return np.inf
        with np.errstate(all="ignore"):
            deviance = float(self.glm.deviance(y, mean, 1.0 if trials is None else trials))
        return deviance if np.isfinite(deviance) else np.inf

    def working(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """The weights and working response of iteratively reweighted least squares."""
        mean = self.mean(predictor)
        slope = self.glm.link.deriv(mean)
        return 1 / (slope**2 * self.glm.variance(mean)), predictor + (y - mean) * slope

    def check(self, y: Array, name: str) -> None:
        """Refuse a response outside the family's range."""
        needs, outside = {
            "gaussian": ("", np.zeros(len(y), bool)),
            "binomial": ("from 0 to 1", (y < 0) | (y > 1)),
            "poisson": ("of 0 or more", y < 0),
        }.get(self.name, ("above 0", y <= 0))
        if outside.any():
            raise DataError(
                f"The {self.name} family needs values {needs}, but {name!r} is outside that for "
                f"{outside.sum()} subject(s), as in {y[outside][0]:g}. Choose another family."
            )
        with np.errstate(all="ignore"):
            start = self.mean(self.glm.link(np.array([y.mean()])))
        if not np.isclose(start[0], y.mean(), atol=0):
            raise DataError(
                f"The {self.link_name} link cannot reach the mean of {name!r}, {y.mean():g}."
            )


GAUSSIAN = Family("gaussian", "Identity")
