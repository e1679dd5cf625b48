"""The ar1 driver: from visits to transitions, and their fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Index, listed
from pfda_py.design.covariates.rank import check_covariates
from pfda_py.errors import DataError, warn
from pfda_py.results.bands import check_size
from pfda_py.scalar.effect import known_samples
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.process import Groups
from pfda_py.scalar.visits import solver
from pfda_py.scalar.visits.interpolation import Interpolator


@dataclass(frozen=True)
class Autoregression:
    """What an autoregression needs beside its coefficients.

    `interpolators` give each covariate column between visits. `centre` is the mean response, which
    is subtracted before the fit.
    """

    interpolators: tuple[Interpolator, ...]
    centre: float

    def transitions(
        self,
        model: ScalarModel,
        sources: Sequence[Fitted],
        wanted: Fitted,
        *,
        recursive: bool = False,
    ) -> tuple[Array, solver.Transitions]:
        """The rows of `wanted` that have an earlier visit, and the transitions that lead to them.

        A patient's earlier visits come from the first of `sources` that has the patient. A
        transition starts from the latest of them or, if `recursive`, from the first.
        """
        assert wanted.groups is not None and wanted.inputs is not None
        codes, (starts, past) = wanted.groups.factorize()[0], known_samples(sources, wanted)
        origins = starts.latest(codes, wanted.inputs[:, 0])
        rows = np.flatnonzero(origins >= 0)
        origins = np.searchsorted(starts.codes, codes[rows]) if recursive else origins[rows]
        times = wanted.inputs[rows, 0]
        gaps = _whole(times - starts.inputs[origins, 0], model, wanted.groups[rows])
        check_size(
            f"Gaps of {gaps.sum():,} units of time in all", int(gaps.sum()) * wanted.matrix.shape[1]
        )
        ages, columns = solver.ages(gaps), wanted.matrix[rows].repeat(gaps, axis=0)
        if ages.any():
            own = np.column_stack([codes, wanted.inputs, wanted.matrix])
            table = np.vstack([own, np.column_stack([starts.codes, starts.inputs, past[:, :-1]])])
            table = table[np.unique(table[:, 0] + 1j * table[:, 1], return_index=True)[1]]
            seen, between = Groups(table[:, 1:2], table[:, 0].astype(np.intp)), ages > 0
            earlier = Groups(
                (times.repeat(gaps) - ages)[between, None], codes[rows].repeat(gaps)[between]
            )
            for j, interpolate in enumerate(self.interpolators, 1):
                columns[between, j] = interpolate(seen, table[:, 2 + j], earlier)
        return rows, solver.Transitions(past[origins, -1] - self.centre, gaps, columns)


def fit_ar1(
    model: ScalarModel, fitted: Fitted, lost: int, notes: list[str]
) -> tuple[LinearEstimate, Autoregression]:
    """Maximum likelihood, given each patient's first visit."""
    assert fitted.groups is not None and fitted.inputs is not None
    codes, times, encoding = fitted.groups.factorize()[0], fitted.inputs[:, 0], model.encoding
    if (twice := pd.Index(codes + 1j * times).duplicated()).any():
        raise DataError(
            f"{encoding.gp_by} {listed(fitted.groups[twice], 1)} has two rows at one value of "
            f"{encoding.gp_names[0]!r}. ar1() needs one a visit: average them, or drop one."
        )
    interpolators = (Interpolator.learn(codes, times, column) for column in fitted.matrix.T[1:])
    process = Autoregression(tuple(interpolators), float(fitted.response.mean()))
    rows, steps = process.transitions(model, [fitted], fitted)
    y, width = fitted.response[rows] - process.centre, fitted.matrix.shape[1] + 1
    if len(rows) <= width:
        raise DataError(
            f"Only {len(rows)} visits follow an earlier one of their {encoding.gp_by!r}, too few "
            f"for {width} coefficients."
        )
    names, terms = encoding.covariate_names, encoding.covariate_terms
    check_covariates(steps.at(0.5)[0][:, 1:], names, terms, " after first visits")
    coefficients, covariance, scale, llf = solver.fit(steps, y)
    if abs(coefficients[-1]) > 1 - 1e-6:
        notes.append(
            "ar1 is at its bound: the response does not return to a level, and standard errors "
            "mean little. Fit its changes, or use gp()."
        )
        warn(notes[-1])
    design, carried, _ = steps.at(coefficients[-1])
    deviances = float(np.square(y - carried - design @ coefficients[:-1]).sum()), len(y) * y.var()
    estimate = LinearEstimate(
        coefficients, covariance, scale, llf, *deviances, width, len(y), True, lost, tuple(notes)
    )
    return estimate, process


def _whole(gaps: Array, model: ScalarModel, patients: Index) -> Array:
    if (broken := np.abs(gaps - np.maximum(gaps.round(), 1)) > 1e-6).any():
        (time,), by = model.encoding.gp_names, model.encoding.gp_by
        raise DataError(
            f"ar1() steps by whole units of {time!r}, but {by} {listed(patients[broken], 1)} has a "
            f"gap of {gaps[broken][0]:g}. Write ar1(round({time}), by={by}), or use a finer unit."
        )
    return gaps.round().astype(np.intp)
