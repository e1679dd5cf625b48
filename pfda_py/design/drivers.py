"""Which driver a formula and its responses call for."""

from pfda_py.design.columns.response import Response
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError, PfdaError, check_choice
from pfda_py.formula import ModelFormula

_FORMS = {
    "single.continuous": "y ~ t %|% id",
    "single.binary": "y ~ t %|% id",
    "single.count": "y ~ t %|% id",
    "single.ordinal": "y ~ t %|% id",
    "dual.continuous": "y %&% z ~ t %|% id",
    "dual.mixed": "y %&% z ~ t %|% id",
    "additive": "y ~ t %&% x %|% id",
    "correlated": "y1 %&% y2 %&% y3 ~ t %|% id",
    "multivariate": "y1 %&% y2 %&% y3 ~ t %|% id",
    "gfera": "y ~ curve(x) + t %|% id",
    "flars": "y ~ . + t %|% id",
    "group.lasso": "y ~ . + t %|% id",
    "mixed": "y ~ z + gp(week, by=patient)",
    "ar1": "y ~ z + ar1(week, by=patient)",
}
SCALAR_DRIVERS = ("gfera", "flars", "group.lasso")
VISIT_DRIVERS = ("mixed", "ar1")
DRIVERS = tuple(_FORMS)
IMPLIED_FAMILIES: dict[str | None, str] = {"single.count": "poisson", "single.ordinal": "ordinal"}
_SINGLE = {
    "gaussian": "continuous",
    "binomial": "binary",
    "ordinal": "ordinal",
    "gamma": "continuous",
    "lms": "continuous",
}


def check_driver(driver: str | None, formula: ModelFormula) -> None:
    """Refuse a driver that does not exist or does not suit the formula."""
    if driver is None:
        return
    check_choice("driver", driver, DRIVERS)
    if driver not in (suitable := _suitable(formula)):
        raise PfdaError(
            f"driver={driver!r} needs a formula like {_FORMS[driver]}. "
            f"For {formula.text!r} use {' or '.join(map(repr, suitable))}, or leave the driver out."
        )


def settle_driver(
    driver: str | None, formula: ModelFormula, responses: list[Response]
) -> tuple[str, list[Response]]:
    """Infer the driver, or make the responses binary or continuous to suit a named one."""
    if driver in ("single.binary", "dual.mixed"):
        responses = _with_a_binary(driver, responses)
    elif driver == "multivariate":
        responses = [each.as_continuous(driver) if each.numeric else each for each in responses]
    elif driver in ("single.continuous", "dual.continuous"):
        responses = [response.as_continuous(driver) for response in responses]
    inferred = _infer(formula, responses)
    if driver not in (None, "multivariate", "correlated", inferred):
        families = listed([response.family for response in responses])
        raise PfdaError(
            f"driver={driver!r} does not fit the family {families}. Leave the driver out."
        )
    return driver or inferred, responses


def _suitable(formula: ModelFormula) -> tuple[str, ...]:
    """Return the drivers for a formula's shape: the continuous one first."""
    if formula.is_scalar:
        return SCALAR_DRIVERS
    if len(formula.domains) == 2:
        return ("additive",)
    by_count = {
        1: ("single.continuous", "single.binary", "single.count", "single.ordinal"),
        2: ("dual.continuous", "dual.mixed", "multivariate", "correlated"),
    }
    return by_count.get(len(formula.responses), ("multivariate", "correlated"))


def _all_gaussian(responses: list[Response]) -> bool:
    return all(response.family == "gaussian" for response in responses)


def _infer(formula: ModelFormula, responses: list[Response]) -> str:
    default = _suitable(formula)[0]
    if default == "single.continuous":
        return f"single.{_SINGLE.get(responses[0].family, 'count')}"
    return (
        "dual.mixed" if default == "dual.continuous" and not _all_gaussian(responses) else default
    )


def _with_a_binary(driver: str, responses: list[Response]) -> list[Response]:
    if _all_gaussian(responses):
        responses = [response.as_binary() for response in responses]
    if _all_gaussian(responses) and not all(response.declared for response in responses):
        names = listed([response.name for response in responses])
        raise DataError(
            f"driver={driver!r} needs a binary response, but there are more than two distinct "
            f"values in {names}. Leave the driver out, or make one binary, as in I(y > 0)."
        )
    return responses
