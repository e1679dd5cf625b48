"""How a fit with a scalar response read its data, kept so that new data are read alike."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.labels import Labels, read_subjects
from pfda_py.design.columns.numbers import tidy
from pfda_py.design.columns.response import code_response, level_key, response_inputs
from pfda_py.design.columns.table import Table, column_names, read_table
from pfda_py.design.columns.variable import Context, Inputs, Variable, complete
from pfda_py.design.covariates.matrix import Covariates
from pfda_py.design.scalar.predictors import (
    CurveValues,
    CurveVariable,
    compute_numbers,
    read_curves,
)
from pfda_py.design.scalar.subjects import Subjects
from pfda_py.design.scalar.trials import read_trials
from pfda_py.formula import ModelFormula
from pfda_py.wide import Matrix, dense

_ONE_VALUE = "Give it one value a subject."


@dataclass(frozen=True)
class Cases:
    """The usable subjects of a frame.

    Attributes
    ----------
    response : ndarray, shape (N,), or None
        Coded 0 and 1 if binary. None when responses were not read.
    covariates : ndarray, shape (N, q)
        Coded as if there were an intercept, but without one. Not centred.
    curves : tuple of CurveValues
    blocks : tuple of ndarray, each of shape (N, m)
    gp_inputs : ndarray, shape (N, d), or None
    gp_groups : pandas.Index or None
        Each subject's label in the `by` column.
    ids : pandas.Index
        The usable subjects: sorted ids, or the caller's index if each row is a subject.
    all_ids : pandas.Index
        Also the subjects that were left out for a missing scalar.
    positions : ndarray, shape (N,)
        Each usable subject's position in `all_ids`.
    trials : ndarray, shape (N,), or None
        The number of trials of which a response ``cbind(successes, failures)`` is the share.
    """

    response: Array | None
    covariates: Array
    curves: tuple[CurveValues, ...]
    blocks: tuple[Array, ...]
    gp_inputs: Array | None
    gp_groups: "pd.Index[Any] | None"
    ids: "pd.Index[Any]"
    all_ids: "pd.Index[Any]"
    positions: Array
    trials: Array | None = None


@dataclass(frozen=True)
class ScalarEncoding:
    """Everything needed to turn new data into `Cases`. Like `Encoding`, it needs no pickle.

    Attributes
    ----------
    formula : ModelFormula
    response_name : str
        Empty if the formula has no response.
    levels : tuple or None
        The levels coded 0 and 1, or None if the response is not binary.
    subject_name : str or None
        None if each row is a subject.
    covariate_names, covariate_terms : tuple of str
        The name of each covariate column, and the term that it came from.
    curve_names, block_names : tuple of str
        Such as ``x1`` and ``block(a, b, c)``.
    block_columns : tuple of tuple of str
    axes : tuple of Axis
        One for each curve.
    components : tuple of str
        The names of the curves and blocks, in the order of the formula.
    gp_names : tuple of str
    gp_by : str or None
    response_variable, covariates, curve_variables, block_variables, gp_variables
        The variables with what they have learnt, and with ``.`` spelt out.
    context : mapping
        The names from the caller's `context` that the formula uses.
    """

    formula: ModelFormula
    response_name: str
    levels: tuple[object, ...] | None
    subject_name: str | None
    covariate_names: tuple[str, ...]
    covariate_terms: tuple[str, ...]
    curve_names: tuple[str, ...]
    block_names: tuple[str, ...]
    block_columns: tuple[tuple[str, ...], ...]
    axes: tuple[Axis, ...]
    components: tuple[str, ...]
    gp_names: tuple[str, ...]
    gp_by: str | None
    response_variable: Variable | None
    covariates: Covariates
    curve_variables: tuple[CurveVariable, ...]
    block_variables: tuple[tuple[Variable, ...], ...]
    gp_variables: tuple[Variable, ...]
    context: Mapping[str, Any]

    @property
    def notes(self) -> list[str]:
        """What a summary should say of how the data were read."""
        notes = list({f"{a.name} is measured in {a.unit}.": 0 for a in self.axes if a.unit})
        if self.levels is not None:
            zero, one = self.levels
            notes.append(f"{self.response_name} is binary: {one!r} counts as 1 and {zero!r} as 0.")
        return notes

    def restricted(self, terms: Collection[str]) -> "ScalarEncoding":
        """Return the encoding that reads only these covariate terms, curves and blocks."""
        covariates = self.covariates.restricted(terms)
        curves = [name in terms for name in self.curve_names]
        blocks = [name in terms for name in self.block_names]
        return replace(
            self,
            covariates=covariates,
            covariate_names=covariates.names,
            covariate_terms=covariates.terms,
            components=tuple(name for name in self.components if name in terms),
            curve_names=tuple(compress(self.curve_names, curves)),
            curve_variables=tuple(compress(self.curve_variables, curves)),
            axes=tuple(compress(self.axes, curves)),
            block_names=tuple(compress(self.block_names, blocks)),
            block_columns=tuple(compress(self.block_columns, blocks)),
            block_variables=tuple(compress(self.block_variables, blocks)),
        )

    def encode(self, data: Any, *, responses: bool) -> Cases:
        """Read new data as the fitted data were read.

        Parameters
        ----------
        data : DataFrame, polars frame or dict of columns
            Subjects that lack a scalar are left out, even if none remains.
        responses : bool
            Whether to read the response.

        Returns
        -------
        Cases
        """
        table = self._read(data, responses=responses)
        subjects = Subjects.read(table, self.formula.subject_columns)
        scalars = Scalars.read(
            table,
            subjects,
            self.response_variable if responses else None,
            self.covariates.inputs(table),
            [*self.block_variables, self.gp_variables],
            [self.gp_by],
        )
        keep, trials = scalars.usable(len(subjects.ids)), None
        if responses:
            keep, trials = read_trials(self.response_variable, scalars.response, keep, self.context)
        sets = [matrix for matrix, _ in scalars.matrices(keep, self.context)]
        curves, _ = read_curves(self.curve_variables, table, subjects.recode(keep), self.context)
        response = self._response(scalars.response, keep) if responses else None
        covariates = self.covariates.encode(scalars.factors, keep, self.context)
        cases = scalars.cases(subjects, keep, response, covariates, curves, sets, self.gp_by)
        return replace(cases, trials=trials)

    def columns(self, *, responses: bool) -> set[str]:
        """The names of the data's columns that the variables read."""
        return {
            name for variable in self._variables(responses=responses) for name in variable.columns
        }

    def _variables(self, *, responses: bool) -> list[Variable]:
        return [
            *([self.response_variable] if responses and self.response_variable else ()),
            *(factor.variable for factor in self.covariates.factors),
            *(part for curve in self.curve_variables for part in (curve.value, curve.domain)),
            *(member for block in self.block_variables for member in block),
            *self.gp_variables,
        ]

    def _read(self, data: Any, *, responses: bool) -> Table:
        variables = self._variables(responses=responses)
        for variable in variables:
            variable.check(self.context)
        labels = [name for name in (*self.formula.subject_columns, self.gp_by) if name is not None]
        names = [*labels, *(name for v in variables for name in v.columns)]
        # An intercept alone reads nothing, but still needs the number of rows.
        return read_table(data, names or column_names(data)[:1])

    def _response(self, inputs: Inputs, keep: Array) -> Array:
        if not keep.any() or self.response_variable is None:
            return np.empty(0)
        column, _ = self.response_variable.compute_column(inputs, keep, self.context)
        return np.array(code_response(column, self.response_name, self.levels))


@dataclass(frozen=True)
class Scalars:
    """The inputs of everything that is constant within a subject, with a row a subject.

    Attributes
    ----------
    response : dict
        Empty if it is not read.
    factors : list of dict
    sets : list of list of (Variable, dict)
        The members of each block, and last the inputs of the Gaussian process.
    labels : dict of Labels
        The columns that group subjects.
    """

    response: Inputs
    factors: list[Inputs]
    sets: list[list[tuple[Variable, Inputs]]]
    labels: dict[str, Labels]

    @classmethod
    def read(
        cls,
        table: Table,
        subjects: Subjects,
        response: Variable | None,
        factors: Iterable[Inputs],
        sets: Sequence[Sequence[Variable]],
        labels: Iterable[str | None],
    ) -> "Scalars":
        """Reduce each column to a row a subject, refusing one that varies within a subject."""
        observed = {} if response is None else response_inputs(response, table)
        plain = response is not None and response.expression.column is not None
        advice = (
            f"{_ONE_VALUE} For a response that changes over time, write y ~ t %|% id, or keep "
            'curve() and name a curve driver, such as driver="single.binary".'
        )
        groupings = {name: tidy(table[name], name) for name in labels if name is not None}
        return cls(
            subjects.collapse(observed, advice, level_key if plain else None),
            [subjects.collapse(inputs) for inputs in factors],
            [[(v, subjects.collapse(v.inputs(table, quantity=True))) for v in s] for s in sets],
            {n: read_subjects(c, n) for n, c in subjects.collapse(groupings, _ONE_VALUE).items()},
        )

    def gaps(self) -> dict[str, Array]:
        """Return, for each column that some subject lacks, the mask of those subjects."""
        members = [inputs for group in self.sets for _, inputs in group]
        masks = [(name, labels.codes < 0) for name, labels in self.labels.items()]
        for inputs in (self.response, *self.factors, *members):
            masks += [(name, ~complete({name: column})) for name, column in inputs.items()]
        gaps: dict[str, Array] = {}
        for name, mask in masks:
            if mask.any():
                gaps[name] = mask | gaps.get(name, False)
        return gaps

    def usable(self, n_subjects: int) -> Array:
        """Return the mask of the subjects that lack nothing."""
        return np.asarray(
            ~np.logical_or.reduce([np.zeros(n_subjects, bool), *self.gaps().values()])
        )

    def matrices(self, keep: Array, context: Context) -> list[tuple[Array, tuple[Variable, ...]]]:
        """Evaluate each set on the subjects of a mask, and return it with its learnt variables."""
        found = []
        for members in self.sets:
            matrix, learnt = np.empty((np.count_nonzero(keep), len(members))), []
            for i, (variable, inputs) in enumerate(members):
                matrix[:, i], variable = compute_numbers(variable, inputs, keep, context)
                learnt.append(variable)
            found.append((matrix, tuple(learnt)))
        return found

    def cases(
        self,
        subjects: Subjects,
        keep: Array,
        response: Array | None,
        covariates: Matrix,
        curves: tuple[CurveValues, ...],
        sets: list[Array],
        gp_by: str | None,
    ) -> Cases:
        """The subjects of a mask, from what was computed for them. `sets` come from `matrices`."""
        labels = None if gp_by is None else self.labels[gp_by]
        return Cases(
            response=response,
            covariates=dense(covariates),
            curves=curves,
            blocks=tuple(sets[:-1]),
            gp_inputs=sets[-1] if labels else None,
            gp_groups=labels.values.take(labels.codes[keep]).rename(gp_by) if labels else None,
            ids=subjects.ids[keep],
            all_ids=subjects.ids,
            positions=np.flatnonzero(keep),
        )
