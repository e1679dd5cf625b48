"""The gateway to canonical correlation."""

from collections.abc import Mapping
from typing import Any

from pfda_py.call import Arguments
from pfda_py.control import Control, as_control
from pfda_py.design.scalar.build import read_scalar_design
from pfda_py.formula import parse_formula
from pfda_py.scalar.fcca.driver import check_formula, fit_fcca
from pfda_py.scalar.fcca.result import FccaResults


def fcca(
    formula: str,
    data: Any,
    *,
    knots: Any = None,
    penalties: Any = None,
    k: int | None = None,
    control: Control | Mapping[str, Any] | None = None,
    basis: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> FccaResults:
    """Penalised canonical correlation between curves and scalars (Cheng, 2016, chapter 3).

    Parameters
    ----------
    formula : str
        To the left of ``~``, one scalar, or ``curve()`` and ``block()`` terms. To the right, any
        curves, blocks and covariates: ``"curve(hip) ~ curve(knee) + cycle %|% boy"``.
    data : DataFrame, polars frame or dict of columns
        A row for each point of a subject's curves, in any order. It is never changed.
    penalties : pair or dict, optional
        ``(roughness, ridge)`` on every weight curve, free of units. None is chosen by GCV if the
        left is one scalar, and otherwise by cross-validation of the first correlation.
    k : int, optional
        The number of pairs. By default all there are, but with curves at most 3.
    control : Control or dict, optional
        `representation` and `nknots`; for cross-validation `nfolds`, `groups`, `seed`, `n_jobs`.
    knots, basis, missing, context, progress
        As in `pfda`.

    Returns
    -------
    FccaResults

    Examples
    --------
    >>> from pfda_py import datasets
    >>> fit = fcca("fat ~ curve(absorbance) + wavelength %|% sample", datasets.load("tecator"))
    >>> round(fit.correlation, 2)
    0.98
    """
    settings = as_control(control)
    arguments = Arguments(knots, penalties, k=k, control=settings, basis=basis, progress=progress)
    parsed = parse_formula(formula, sides=True)
    check_formula(parsed)
    design = read_scalar_design(parsed, data, "fcca", missing, context, settings.groups)
    return FccaResults(*fit_fcca(design, arguments))
