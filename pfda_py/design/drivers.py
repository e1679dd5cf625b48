"""Which driver a formula and its responses call for."""

from pfda_py.design.columns.response import Response
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError, PfdaError, check_choice
from pfda_py.formula import ModelFormula

_FORMS = {
    "single.continuous": "y ~ t %|% id",
    "single.binary": "y ~ t %|% id",
    "dual.continuous": "y %&% z ~ t %|% id",
    "dual.mixed": "y %&% z ~ t %|% id",
    "additive": "y ~ t %&% x %|% id",
    "multivariate": "y1 %&% y2 %&% y3 ~ t %|% id",
    "gfera": "y ~ curve(x) + t %|% id",
    "flars": "y ~ . + t %|% id",
    "group.lasso": "y ~ . + t %|% id",
}
SCALAR_DRIVERS = ("gfera", "flars", "group.lasso")
DRIVERS = tuple(_FORMS)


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
    if driver is None:
        driver = _infer(formula, responses)
    elif driver in ("single.binary", "dual.mixed"):
        responses = _with_a_binary(driver, responses)
    elif driver != "additive":
        responses = [response.as_continuous(driver) for response in responses]
    if len(binary := _binary_names(responses)) > 1:
        raise DataError(
            f"Both {binary[0]!r} and {binary[1]!r} are binary, but a pair may have only one binary "
            "response. Fit each alone, or code them 0 and 1 and name driver='dual.continuous'."
        )
    return driver, responses


def _suitable(formula: ModelFormula) -> tuple[str, ...]:
    """Return the drivers for a formula's shape: the continuous one, then any binary one."""
    if formula.is_scalar:
        return SCALAR_DRIVERS
    if len(formula.domains) == 2:
        return ("additive",)
    by_count = {
        1: ("single.continuous", "single.binary"),
        2: ("dual.continuous", "dual.mixed", "multivariate"),
    }
    return by_count.get(len(formula.responses), ("multivariate",))


def _binary_names(responses: list[Response]) -> list[str]:
    return [response.name for response in responses if response.levels is not None]


def _infer(formula: ModelFormula, responses: list[Response]) -> str:
    default, *others = _suitable(formula)
    binary = _binary_names(responses)
    if binary and default == "multivariate":
        raise DataError(
            f"{binary[0]!r} is binary, but three or more responses must all be continuous. "
            "To fit it as continuous, code it 0 and 1 and name driver='multivariate'."
        )
    return others[0] if binary and others else default


def _with_a_binary(driver: str, responses: list[Response]) -> list[Response]:
    if not _binary_names(responses):
        responses = [response.as_binary() for response in responses]
    if not _binary_names(responses):
        names = listed([response.name for response in responses])
        raise DataError(
            f"driver={driver!r} needs a binary response, but there are more than two distinct "
            f"values in {names}. Leave the driver out, or make one binary, as in I(y > 0)."
        )
    return responses
