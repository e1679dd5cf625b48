"""A variable between a patient's visits (Cheng, 2016, equation 7.4), and ``lag()`` terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.observations import interleaved
from pfda_py.design.columns.labels import read_subjects
from pfda_py.design.columns.table import as_frame, read_table
from pfda_py.design.columns.variable import Variable, complete
from pfda_py.design.scalar.predictors import compute_numbers, numbers_by_row
from pfda_py.errors import DataError
from pfda_py.formula.expression import Expression
from pfda_py.formula.visits import LagTerm
from pfda_py.scalar.process import Groups, Kernel, condition, fit_kernel

_MOST_ROWS = 1_500
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Interpolator:
    """Interpolates a variable by a common line in time plus a Gaussian process for each patient.

    Attributes
    ----------
    origin, unit : the mean and standard deviation by which times are standardised.
    level, slope : the line's intercept and slope in standardised time.
    kernel : the covariance of the standardised residuals. None if every patient's values lie
        parallel to the line, as those of a baseline covariate or of time itself do.
    """

    origin: float
    unit: float
    level: float
    slope: float
    kernel: Kernel | None

    @classmethod
    def learn(cls, codes: Array, times: Array, values: Array) -> "Interpolator":
        origin, unit, size = float(times.mean()), float(times.std()) or 1.0, float(values.std())
        u, counts = (times - origin) / unit, np.bincount(codes)
        du, dz = (x - (np.bincount(codes, x) / np.maximum(counts, 1))[codes] for x in (u, values))
        slope = float(du @ dz) / max(float(du @ du), 1e-300)
        rest = values - values.mean() - slope * u
        if np.abs(dz - slope * du).max() <= _ROUNDING * size:
            return cls(origin, unit, float(values.mean()), slope, None)
        order = interleaved(np.argsort(np.bincount(codes, rest), kind="stable"))
        rows = np.isin(codes, order[: np.searchsorted(counts[order].cumsum(), _MOST_ROWS) + 1])
        groups, ones = Groups(u[rows, None], codes[rows]), np.ones((rows.sum(), 1))
        standard = rest[rows] / rest.std()
        kernel = fit_kernel(groups, ones, standard, np.zeros((1, 1)), lambda: None)[0]
        return cls(origin, unit, float(values.mean()), slope, kernel)

    def __call__(self, seen: Groups, values: Array, wanted: Groups) -> Array:
        """Interpolate the `values` of the `seen` visits at the `wanted` patients and times.

        An observed time gets its observed value. Every wanted patient must have been seen.
        """
        u, v = ((each.inputs - self.origin) / self.unit for each in (seen, wanted))
        rest = values - self.level - self.slope * u[:, 0]
        if self.kernel is None:
            means = np.bincount(seen.codes, rest) / np.maximum(np.bincount(seen.codes), 1)
            found = means[wanted.codes]
        else:
            found = condition(
                self.kernel, Groups(u, seen.codes), rest[:, None], Groups(v, wanted.codes)
            )[0][:, 0]
        latest = seen.latest(wanted.codes, wanted.inputs[:, 0] + _ROUNDING * self.unit)
        exact = (latest >= 0) & (np.abs(u[latest] - v)[:, 0] < 2 * _ROUNDING)
        return np.where(exact, values[latest], self.level + self.slope * v[:, 0] + found)


@dataclass(frozen=True)
class Lag:
    """A fitted ``lag()`` term.

    Attributes
    ----------
    name : the column that it adds to the data.
    value, time, by : the lagged variable, the time, and the column that identifies a patient.
    interpolator : gives the variable between visits.
    context : the names from the caller's `context` that the variables use.
    """

    name: str
    value: Variable
    time: Variable
    by: str
    interpolator: Interpolator | None = None
    context: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, term: LagTerm, data: Any, context: Mapping[str, Any]) -> "Lag":
        table = read_table(data, [*term.value.syntax.names, *term.time.syntax.names])

        def learnt(source: Expression) -> Variable:
            variable = Variable.bind(source, table, context)
            inputs = variable.inputs(table, quantity=True)
            return compute_numbers(variable, inputs, complete(inputs), context)[1]

        value, time = learnt(term.value), learnt(term.time)
        own = {name: context[name] for name in (*value.context_names, *time.context_names)}
        lag = cls(term.name, value, time, term.by.name, None, own)
        seen = lag.read(data).dropna().drop_duplicates(["by", "time"])
        if not seen.by.duplicated().any():
            raise DataError(f"{term.name} needs a {lag.by!r} with values at two times.")
        columns = pd.factorize(seen.by)[0], seen.time.to_numpy(), seen.value.to_numpy()
        return replace(lag, interpolator=Interpolator.learn(*columns))

    def read(self, data: Any) -> pd.DataFrame:
        """Each row's by, time and value, NaN where missing."""
        table = read_table(data, [*self.value.columns, *self.time.columns, self.by])
        labels = read_subjects(table[self.by], self.by)
        columns = {"by": np.append(labels.values.to_numpy(object), [np.nan])[labels.codes]}
        for name, variable in (("time", self.time), ("value", self.value)):
            variable.check(self.context)
            columns[name] = numbers_by_row(variable, table, self.context)
        return pd.DataFrame(columns)

    def column(self, rows: pd.DataFrame, others: Sequence[pd.DataFrame]) -> Any:
        """The lagged value for each of `rows`, from its patient's visits there and in `others`."""
        assert self.interpolator is not None
        seen = pd.concat([rows, *others]).dropna().drop_duplicates(["by", "time"])
        codes, labels = pd.factorize(seen.by)
        wanted, found = pd.Index(labels).get_indexer(rows.by), np.full(len(rows), np.nan)
        if (known := (wanted >= 0) & rows.time.notna().to_numpy()).any():
            earlier = Groups(rows[["time"]].to_numpy()[known] - 1, wanted[known])
            found[known] = self.interpolator(
                Groups(seen[["time"]].to_numpy(), codes), seen.value.to_numpy(), earlier
            )
        return found


def with_lags(
    lags: Sequence[Lag], data: Any, other: Any = None, fitted: Sequence[pd.DataFrame] = ()
) -> Any:
    """Add a column for each lag to `data`, using also the visits in `other` and `fitted`."""
    if data is None or not lags:
        return data
    columns = {}
    for j, lag in enumerate(lags):
        others = [*([] if other is None else [lag.read(other)]), *fitted[j : j + 1]]
        columns[lag.name] = lag.column(lag.read(data), others)
    return as_frame(data).assign(**columns)
