"""A regression of a scalar on curves and scalars, and its estimate, as the results need them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.structure import Block, consecutive
from pfda_py.curves.model import Scaling, find, settings_of
from pfda_py.design import Axis, Cases, CurveValues, ScalarDesign, ScalarEncoding
from pfda_py.design.columns.table import listed
from pfda_py.errors import PfdaError, warn, warn_of_convergence
from pfda_py.running import Progress
from pfda_py.scalar.completion import Completion, Visits
from pfda_py.scalar.families import Family
from pfda_py.scalar.nodes import Nodes
from pfda_py.scalar.process import Kernel
from pfda_py.scalar.splines import Choice, choose_bases, describe
from pfda_py.wild import without_wild


@dataclass(frozen=True)
class ScalarModel:
    """What was fitted: ``fit.model``.

    Its matrix has a column of ones, the covariates, and the columns of each curve and block. A
    curve's columns are its integrals against its basis functions.

    Attributes
    ----------
    driver, family : the driver's name, and the response's family with its link.
    encoding : how data are read.
    completions : how each curve's observations become coefficients.
    centres : what is subtracted from each column: its mean in the fit, or 0 for the intercept.
    exog_names : the names of ``fit.params``.
    nodes : each curve's integration rule; empty if the representation is "basis".
    kept : after a selection, the only terms that have columns. None means all.
    """

    driver: str
    encoding: ScalarEncoding
    family: Family
    completions: tuple[Completion, ...]
    centres: Array
    exog_names: list[str]
    nodes: tuple[Nodes, ...] = ()
    kept: tuple[str, ...] | None = None

    @property
    def formula(self) -> str:
        return self.encoding.formula.text

    @property
    def endog_names(self) -> str:
        return self.encoding.response_name

    @cached_property
    def curves(self) -> dict[str, tuple[Block, Axis]]:
        """The basis of each curve's coefficient, and its axis."""
        blocks = [each.block for each in self.nodes or self.completions]
        parts = zip(self.encoding.curve_names, blocks, self.encoding.axes, strict=True)
        return {name: (block, axis) for name, block, axis in parts}

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The columns of each curve and block."""
        encoding = self.encoding
        sizes = {name: block.size for name, (block, _) in self.curves.items()}
        sizes |= dict(zip(encoding.block_names, map(len, encoding.block_columns), strict=True))
        names = [name for name in encoding.components if self.kept is None or name in self.kept]
        slices = consecutive([sizes[name] for name in names], self.n_plain)
        return dict(zip(names, slices, strict=True))

    @cached_property
    def covariates(self) -> list[int]:
        """Which of the encoding's covariate columns the matrix has."""
        terms = self.encoding.covariate_terms
        return [i for i, term in enumerate(terms) if self.kept is None or term in self.kept]

    @cached_property
    def term_columns(self) -> dict[str, Array]:
        """The columns of each covariate term, curve and block."""
        terms = np.array(self.encoding.covariate_terms, dtype=object)[self.covariates]
        plain = {term: 1 + np.flatnonzero(terms == term) for term in dict.fromkeys(terms)}
        return plain | {name: np.r_[own] for name, own in self.columns.items()}

    @property
    def n_plain(self) -> int:
        """The number of columns for the intercept and the covariates."""
        return 1 + len(self.covariates)

    @property
    def origin(self) -> Array:
        """The total subtracted from each column: `centres`, plus the curves' own centring."""
        origin = self.centres.copy()
        for j, (name, (block, _)) in enumerate(self.curves.items()):
            if name in self.columns:
                if self.nodes:
                    areas = self.nodes[j].weights @ block.basis(self.nodes[j].points)
                else:
                    areas = block.basis.integral(block.basis.domain[1])[0]
                origin[self.columns[name]] += self.completions[j].centre * areas
        return origin

    def matrix(self, cases: Cases) -> Array:
        """The model matrix of new subjects."""
        if not len(cases.ids):
            return np.empty((0, len(self.centres)))
        return _matrix(self, cases, self._visits(cases))[0] - self.centres

    def completion_variance(self, cases: Cases, coefficients: Array) -> Array:
        """The variance that sparse curves add to the linear predictor, beyond the fit's average."""
        visits, total = self._visits(cases), np.zeros(len(cases.ids))
        for j, name in enumerate(self.curves):
            if name in self.columns:
                completion, own = self.completions[j], coefficients[self.columns[name]]
                if self.nodes:
                    rule, at = self.nodes[j], self.nodes[j].points
                    own = rule.weights * (rule.block.basis(at) @ own) @ completion.block.basis(at)
                else:
                    own = own * completion.block.length
                total += completion.excess_variance(visits[j], cases.curves[j].values, own)
        return np.maximum(total, 0.0)

    def read(self, data: Any, *, responses: bool) -> Cases:
        """New subjects, without the points of their curves that lie outside the fitted range."""
        cases = self.encoding.encode(data, responses=responses)
        curves, warned = [], set()
        for curve, completion, axis in zip(
            cases.curves, self.completions, self.encoding.axes, strict=True
        ):
            domain = completion.block.basis.domain
            outside = axis.outside(curve.points, domain)
            if outside.any():
                if axis.name not in warned:
                    warn(f"{axis.describe(curve.points[outside], domain)} They are left out.")
                warned.add(axis.name)
                kept = ~outside
                curve = CurveValues(curve.subjects[kept], curve.points[kept], curve.values[kept])
            curves.append(curve)
        return replace(cases, curves=tuple(curves))

    def find_curve(self, of: str | None) -> str:
        """The name of the curve `of`, which may be left out if there is only one."""
        if not (names := self.encoding.curve_names):
            raise PfdaError("The model has no curve.")
        return names[find(of, names)]

    def is_flat(self, curve: str, size: float) -> bool:
        """Whether a curve is the same for all subjects, given its centred columns' size."""
        completion = self.completions[self.encoding.curve_names.index(curve)]
        return size <= 1e-9 * completion.scale * completion.block.length

    def balance(self, term: str, matrix: Array, weights: Array) -> Array:
        """The total of w |w| over a term's weights: positive if most of the weight is positive.

        `weights` is (..., columns). A curve's is averaged over its domain, and a scalar's is for
        one standard deviation.
        """
        if term in self.curves:
            basis = self.curves[term][0].basis
            values = weights @ basis(np.linspace(*basis.domain, 201)).T / np.sqrt(201)
        else:
            values = weights * matrix[:, self.term_columns[term]].std(axis=0)
        return (values * np.abs(values)).sum(axis=-1)

    def places(self, terms: Collection[str]) -> Array:
        """The columns of the intercept and of these terms."""
        return np.sort(np.concatenate([[0], *(self.term_columns[term] for term in terms)]))

    def restricted(self, terms: Collection[str]) -> tuple["ScalarModel", Array]:
        """The model of some terms alone, and the columns of this one's matrix that it keeps."""
        places = self.places(terms)
        return replace(self, centres=self.centres[places], kept=tuple(terms)), places

    def reader(self, terms: Collection[str]) -> tuple["ScalarModel", Array]:
        """Like `restricted`, for a model that reads no other term's columns from new data."""
        model, places = self.restricted(terms)
        curves = [name in terms for name in self.curves]
        return replace(
            model,
            encoding=self.encoding.restricted(terms),
            completions=tuple(compress(self.completions, curves)),
            nodes=tuple(compress(self.nodes, curves)),
        ), places

    def _visits(self, cases: Cases) -> list[Visits]:
        """Where each curve was observed. Curves of one basis and set of points share the work."""
        made, visits = dict[tuple[int, int], Visits](), []
        for curve, completion in zip(cases.curves, self.completions, strict=True):
            own = Visits(completion.block, curve.subjects, curve.points, len(cases.ids))
            visits.append(made.setdefault((id(own.points), id(own.block)), own))
        return visits


@dataclass(frozen=True)
class RandomEffect:
    """A fitted `gp()` term.

    Attributes
    ----------
    kernel : its covariance, in the response's units, as a function of standardised inputs.
    scaling : how the inputs are standardised.
    converged : whether the search for the kernel's parameters converged.
    """

    kernel: Kernel
    scaling: Scaling
    converged: bool


@dataclass(frozen=True)
class LinearEstimate:
    """The estimate of a `ScalarModel`, and the fit's statistics.

    Attributes
    ----------
    coefficients, covariance : the coefficients of the model matrix, and their covariance.
    scale : the dispersion; for the Gaussian family, the error variance.
    llf : the log likelihood.
    deviance, null_deviance : the deviance of the fit, and that of an intercept alone.
    edf : the effective number of parameters, without the scale.
    nobs, lost_subjects : the numbers of subjects fitted, and dropped for missing values.
    converged, notes : whether the fit converged, and remarks for the summary.
    effect : the `gp()` term, if there is one.
    """

    coefficients: Array
    covariance: Array
    scale: float
    llf: float
    deviance: float
    null_deviance: float
    edf: float
    nobs: int
    converged: bool
    lost_subjects: int
    notes: tuple[str, ...]
    effect: RandomEffect | None = None


@dataclass(frozen=True)
class Fitted:
    """Subjects with their rows of the model matrix.

    Attributes
    ----------
    ids : the subjects.
    response : (N,), or empty if responses were not read.
    matrix : (N, P), the model matrix.
    inputs, groups : the inputs (N, d) and the group labels of `gp()` or `ar1()`, or None.
    trials : (N,), if the responses are shares of so many.
    """

    ids: "pd.Index[Any]"
    response: Array
    matrix: Array
    inputs: Array | None = None
    groups: "pd.Index[Any] | None" = None
    trials: Array | None = None

    @classmethod
    def of(cls, cases: Cases, matrix: Array) -> "Fitted":
        response = np.empty(0) if cases.response is None else cases.response
        return cls(cases.ids, response, matrix, cases.gp_inputs, cases.gp_groups, cases.trials)

    @property
    def table(self) -> Array:
        """The model matrix, with the response as a last column."""
        return np.column_stack([self.matrix, self.response])


@contextmanager
def running(arguments: Arguments, label: str = "Fitting") -> Iterator[Settings]:
    """The settings of a driver's loops, whose ticks drive a progress bar."""
    with Progress(arguments.progress, label) as tick:
        yield replace(settings_of(arguments.control), tick=tick)


def prepare(
    design: ScalarDesign,
    arguments: Arguments,
    family: Family,
    settings: Settings,
    nodes: tuple[Nodes, ...] = (),
) -> tuple[ScalarModel, Array, list[str]]:
    """Choose bases and complete the curves. Returns the model, its matrix, and remarks."""
    encoding, cases = design.encoding, design.cases
    if family.name != "binomial" and encoding.levels == (0, 1):
        encoding = replace(encoding, levels=None)
    # Nodes take well-observed curves as they are, so their basis has only to fill gaps.
    arguments = replace(arguments, knots=None) if nodes else arguments
    choices = choose_bases(design, arguments, adapt=not nodes)
    completions = tuple(
        Completion.learn(
            choice.visits, curve.values, settings, smooth=choice.smooth, guide=choice.guide
        )
        for choice, curve in zip(choices, cases.curves, strict=True)
    )
    model = ScalarModel(design.driver, encoding, family, completions, np.empty(0), [], nodes)
    matrix, completed = _matrix(model, cases, [choice.visits for choice in choices])
    centres = np.append(0.0, matrix[:, 1:].mean(axis=0))
    matrix -= centres
    notes = describe(encoding.curve_names, choices) + _completion_notes(completed, choices)
    if design.dropped_rows and encoding.subject_name is not None:
        notes.append(f"{design.dropped_rows} row(s) that lack an id or a scalar were dropped.")
    if unsettled := list(compress(model.curves, (not each.converged for each in completions))):
        notes.append(
            f"The model that completes {listed(unsettled)} did not converge. Raise max_iterations."
        )
        warn_of_convergence(notes[-1])
    return replace(model, centres=centres), matrix, notes + _warn_of_outliers(design, family)


def _completion_notes(completed: dict[str, int], choices: list[Choice]) -> list[str]:
    smoothed = [len(choice.visits.grid[1]) * choice.smooth for choice in choices]
    notes = [
        f"{name} was completed by a curve model for {count - whole} subject(s) with too few points."
        for (name, count), whole in zip(completed.items(), smoothed, strict=True)
        if count > whole
    ]
    if len(notes) > 5:
        return [f"{len(notes)} curves were completed by curve models where points were too few."]
    return notes


def _warn_of_outliers(design: ScalarDesign, family: Family) -> list[str]:
    values = design.cases.response
    if values is None or family.name != "gaussian":
        return []
    outliers = np.isnan(without_wild(values[:, None])[:, 0])
    if not outliers.any():
        return []
    note = (
        f"The response is wild for subject(s) {listed(design.cases.ids[outliers])}: "
        f"{listed(values[outliers])}. That distorts the fit. Check it; if it is a code for "
        "missing, replace it with NaN."
    )
    warn(note)
    return [note]


def _matrix(model: ScalarModel, cases: Cases, visits: list[Visits]) -> tuple[Array, dict[str, int]]:
    parts, completed = dict(zip(model.encoding.block_names, cases.blocks, strict=True)), {}
    for j, name in enumerate(model.curves):
        if name not in model.columns:
            continue
        completion, values = model.completions[j], cases.curves[j].values
        if model.nodes:
            parts[name], sparse = model.nodes[j].columns(completion, visits[j], values)
        else:
            coefficients, sparse = completion(visits[j], values)
            parts[name] = coefficients * completion.block.length
        completed[name] = int(sparse.sum())
    columns = [cases.covariates[:, model.covariates], *(parts[name] for name in model.columns)]
    return np.column_stack([np.ones(len(cases.ids)), *columns]), completed
