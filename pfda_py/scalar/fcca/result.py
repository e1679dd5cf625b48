"""The result of `fcca`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator, whole_number
from pfda_py.design import Cases
from pfda_py.design.columns.table import read_table
from pfda_py.errors import DataError, PfdaError
from pfda_py.results import drawing
from pfda_py.results.bands import check_size, read_points
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.saving import Saveable, present
from pfda_py.results.summary import Summary
from pfda_py.scalar.fcca import solver
from pfda_py.scalar.fcca.solver import Side, rays
from pfda_py.scalar.model import ScalarModel

_SIDES = ("left", "right")
_MOST_PANELS = 7


@dataclass(frozen=True)
class Pairs:
    """The canonical pairs.

    Attributes
    ----------
    weights : (2, P, k), the coefficients of the model matrix in the left and right scores.
    response : the mean and standard deviation of a scalar on the left, or None.
    correlations : (k,), the correlation of each pair's scores.
    penalised : (k,), the same with the penalties added to the variances.
    held_out : (k,), the cross-validated correlations, or NaN without cross-validation.
    penalties : (roughness, ridge), or None without curves.
    selection : the columns of the table of candidate penalties.
    nobs, notes : the number of subjects, and remarks for the summary.
    """

    weights: Array
    response: tuple[float, float] | None
    correlations: Array
    penalised: Array
    held_out: Array
    penalties: tuple[float, float] | None
    selection: dict[str, Array]
    nobs: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Scores:
    """The fitted subjects and their canonical scores.

    Attributes
    ----------
    ids : the subjects.
    values : (2, N, k), the scores on the left and on the right.
    sides : the two sets of columns that were correlated.
    plain : the same columns, but with each scalar standardised rather than each term whitened.
    """

    ids: "pd.Index[Any]"
    values: Array
    sides: tuple[Side, ...] = ()
    plain: tuple[Array, ...] = ()


class FccaResults(Saveable):
    """Canonical pairs ``CC1``, ``CC2``, ... between the left and right sides of a formula.

    A side's score is the sum of its centred scalars times `scalar_weights`, and of the integrals
    of its centred curves against `weight_curves`. It has mean 0 and sample variance 1.

    Examples
    --------
    >>> from pfda_py import datasets, fcca
    >>> fit = fcca("fat ~ curve(absorbance) + wavelength %|% sample", datasets.load("tecator"))
    >>> list(fit.scores.columns)
    ['left:CC1', 'right:CC1']
    >>> fit.weight_curves("absorbance", [900, 950]).shape
    (2, 1)
    """

    driver = "fcca"

    def __init__(self, model: ScalarModel, pairs: Pairs, fitted: Scores | None) -> None:
        self.model, self._pairs, self._data = model, pairs, fitted

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._pairs, self._data

    @property
    def _fitted(self) -> Scores:
        return present(self._data)

    @property
    def k(self) -> int:
        """The number of pairs."""
        return len(self._pairs.correlations)

    @property
    def nobs(self) -> int:
        """The number of subjects fitted."""
        return self._pairs.nobs

    n_subjects = nobs

    @property
    def correlation(self) -> float:
        """The first of `correlations`."""
        return float(self._pairs.correlations[0])

    @property
    def correlations(self) -> "pd.Series[float]":
        """The correlation of each pair's scores, in the order of `penalised_correlations`."""
        return self._by_pair(self._pairs.correlations, "correlation")

    @property
    def penalised_correlations(self) -> "pd.Series[float]":
        """What the weights maximise: the correlation with the penalties added to the variances."""
        return self._by_pair(self._pairs.penalised, "penalised")

    @property
    def held_out_correlations(self) -> "pd.Series[float]":
        """The correlation among subjects left out of the fit; NaN without cross-validation."""
        return self._by_pair(self._pairs.held_out, "held out")

    @property
    def penalties(self) -> tuple[float, float] | None:
        """``(roughness, ridge)``, as `fcca` takes them; None without curves."""
        return self._pairs.penalties

    @property
    def selection(self) -> pd.DataFrame:
        """The penalties tried, with `gcv` or the first pair's `held_out` correlation."""
        return pd.DataFrame(self._pairs.selection, copy=True)

    @property
    def scores(self) -> pd.DataFrame:
        """The fitted subjects' scores, in columns ``left:CC1``, ..., ``right:CC1``, ..."""
        return self._score_frame(self._fitted.values, self._fitted.ids)

    @property
    def scalar_weights(self) -> pd.DataFrame:
        """The weight of each scalar in its own units, indexed by (side, variable)."""
        model, encoding, weights = self.model, self.model.encoding, self._pairs.weights
        rows = []
        if self._pairs.response is not None:
            rows.append(("left", encoding.response_name, np.array([1 / self._pairs.response[1]])))
        for name, columns in zip(encoding.block_names, encoding.block_columns, strict=True):
            side = self._side(name)
            own = zip(columns, weights[side, model.columns[name]], strict=True)
            rows += [(_SIDES[side], column, values) for column, values in own]
        plain = zip(encoding.covariate_names, weights[1, 1 : model.n_plain], strict=True)
        rows += [("right", column, values) for column, values in plain]
        index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=["side", "variable"])
        return pd.DataFrame([row[2] for row in rows], index, self._labels, float)

    def weight_curves(
        self, of: str | None = None, at: Any = None, *, deriv: int = 0
    ) -> pd.DataFrame:
        """The weight functions of the curve `of` at the points `at`, a column for each pair."""
        name = self.model.find_curve(of)
        block, axis = self.model.curves[name]
        points = read_points(at, axis, block.basis.domain)
        weights = self._pairs.weights[self._side(name), self.model.columns[name]]
        values = block.basis(points, whole_number("deriv", deriv, 0)) @ weights
        return pd.DataFrame(values, axis.from_numbers(points), self._labels)

    def transform(self, new: Any) -> pd.DataFrame:
        """The scores of the subjects in the long frame `new`.

        Each side is scored from its own columns alone, and is NaN where they are absent or missing.
        """
        found, errors = dict[int, tuple[Cases, Array]](), []
        for side in range(2):
            try:
                found[side] = self._side_scores(new, side)
            except DataError as error:
                errors.append(error)
        if errors and (not found or self._has_some(new, 1 - next(iter(found)))):
            raise errors[-1]
        ids = next(iter(found.values()))[0].all_ids
        values = np.full((2, len(ids), self.k), np.nan)
        for side, (cases, scores) in found.items():
            values[side, cases.positions] = scores
        return self._score_frame(values, ids)

    @property
    def rv(self) -> float:
        """The RV coefficient of the two sides, with each scalar and each curve given variance 1."""
        return solver.rv(*self._plain)

    @property
    def distance_correlation(self) -> float:
        """The distance correlation of the two sides, scaled as for `rv`.

        Unlike `rv`, it also detects dependence that is not linear.
        """
        return solver.distance_correlation(*self._distances())

    def permutation_test(self, n: int = 999, *, seed: Any = None) -> pd.DataFrame:
        """Test that the sides are independent, by pairing their subjects at random `n` times.

        Returns
        -------
        DataFrame
            The statistic and pvalue of the first canonical correlation, `rv` and
            `distance_correlation`. The first allows for any choice of penalties.
        """
        rng, (left, right), (a, b) = random_generator(seed), self._plain, self._distances()
        shuffles = [rng.permutation(self.nobs) for _ in range(whole_number("n", n, 1))]
        orders = [np.arange(self.nobs), *shuffles]
        fixed = (self.penalties or (0.0, 0.0)) if not self._pairs.selection else (None, None)
        first, second = self._fitted.sides
        values = {
            "canonical": solver.canonical_evidence(first, second, rays(*fixed), orders),
            "rv": np.array([solver.rv(left[order], right) for order in orders]),
            "distance": np.array(
                [solver.distance_correlation(a[order][:, order], b) for order in orders]
            ),
        }
        columns = {
            "statistic": [self.correlation, values["rv"][0], values["distance"][0]],
            "pvalue": [np.mean(each >= each[0] - 1e-10) for each in values.values()],
        }
        return pd.DataFrame(columns, list(values))

    def summary(self) -> Summary:
        """Tables of the correlations and of the scalars' weights."""
        facts: dict[str, object] = {"No. Subjects": self.nobs, "No. Pairs": self.k}
        columns, notes = [self.correlations], [*self.model.encoding.notes, *self._pairs.notes]
        if self.penalties is not None:
            by = "GCV" if self._pairs.response else "cross-validation"
            facts |= dict(zip(("Roughness penalty", "Ridge penalty"), self.penalties, strict=True))
            facts |= {"No. Curves": len(self.model.curves)}
            facts |= {"Penalties": f"by {by}" if self._pairs.selection else "given"}
            columns += [self.penalised_correlations, self.held_out_correlations]
            notes.insert(0, "The weights were chosen to make the correlation large in these data.")
        weights = self.scalar_weights
        weights.index = pd.Index(
            [f"{name} ({side})" for side, name in weights.index], name="Weight"
        )
        table = pd.concat(columns, axis=1).dropna(axis=1).rename_axis("Pair")
        title = "Functional Canonical Correlation Analysis"
        return Summary(title, self.model.formula, facts, [table, weights], notes)

    def plot(self) -> Figure:
        """The weights of the first seven curves, the choice of penalties, and the first pair."""
        names = list(self.model.curves)[:_MOST_PANELS]
        plots: list[Any] = [partial(self.plot_weights, name) for name in names]
        plots += [self.plot_selection] if self._pairs.selection else []
        plots += [self.plot_scores] if self._data is not None or not plots else []
        return drawing.compose(plots)

    def plot_weights(self, of: str | None = None, *, ax: Axes | None = None) -> Figure:
        """A curve's weight function in each pair."""
        name = self.model.find_curve(of)
        curves, ax = self.weight_curves(name), drawing.axes(ax)
        drawing.draw_zero(ax)
        for pair, correlation in self.correlations.items():
            label = f"{pair} ({correlation:.2f})"
            ax.plot(drawing.positions(curves.index), curves[pair], label=label)
        return drawing.finish(ax, f"{name} ({_SIDES[self._side(name)]})", curves.index, "weight")

    def plot_scores(self, pair: int = 1, *, ax: Axes | None = None) -> Figure:
        """The left scores of a pair, counted from 1, against the right."""
        j = whole_number("pair", pair, 1, self.k) - 1
        (left, right), ax = self._fitted.values[..., j], drawing.axes(ax)
        drawing.draw_points(ax, right, left, f"C{j}")
        title = f"{self._labels[j]}: correlation {self._pairs.correlations[j]:.3f}"
        return drawing.finish(ax, title, "right score", "left score")

    def plot_selection(self, *, ax: Axes | None = None) -> Figure:
        """The criterion against the penalty that was chosen."""
        table = self.selection
        if table.empty:
            raise PfdaError("No penalty was chosen, so there is no criterion to plot.")
        varied = [name for name in ("roughness", "ridge") if table[name].nunique() > 1]
        x, y, ax = varied[0], "gcv" if "gcv" in table else "held_out", drawing.axes(ax)
        for _, ray in table.groupby((table[x].diff() > 0).cumsum()):
            ratio = (ray["ridge"] / ray[x]).iloc[0]
            label = f"ridge = {ratio:g} x roughness" if varied[1:] else None
            ax.semilogx(ray[x], ray[y], "o-", markersize=3, label=label)
        chosen = table[table["chosen"]]
        ax.plot(chosen[x], chosen[y], "o", color="C3", label="chosen")
        label = "GCV" if y == "gcv" else "held-out correlation"
        return drawing.finish(ax, "Choice of the penalties", f"{x} penalty", label)

    @property
    def _plain(self) -> tuple[Array, ...]:
        if not self._fitted.plain:
            raise PfdaError("This fit was saved without the columns that this needs. Fit it again.")
        return self._fitted.plain

    def _distances(self) -> list[Array]:
        check_size(f"The distances between {self.nobs:,} subjects", 3 * self.nobs**2)
        return list(map(solver.centred_distances, self._plain))

    def _side_terms(self, side: int) -> list[str]:
        left = self.model.encoding.components[: self.model.encoding.formula.n_left]
        return [term for term in self.model.term_columns if (term not in left) == side]

    def _side_scores(self, new: Any, side: int) -> tuple[Cases, Array]:
        reader, places = self.model.reader(self._side_terms(side))
        if side == 0 and self._pairs.response is not None:
            cases, (mean, deviation) = reader.read(new, responses=True), self._pairs.response
            return cases, (np.asarray(cases.response)[:, None] - mean) / deviation
        cases = reader.read(new, responses=False)
        return cases, reader.matrix(cases) @ self._pairs.weights[side, places]

    def _has_some(self, new: Any, side: int) -> bool:
        """Whether `new` has a column that this side alone reads."""
        own, other = (
            self.model.encoding.restricted(self._side_terms(s)).columns(responses=s == 0)
            for s in (side, 1 - side)
        )
        return bool(read_table(new, list(own - other)).columns)

    @property
    def _labels(self) -> list[str]:
        return [f"CC{j + 1}" for j in range(self.k)]

    def _by_pair(self, values: Array, name: str) -> "pd.Series[float]":
        return pd.Series(values, self._labels, float, name, copy=True)

    def _score_frame(self, values: Array, ids: "pd.Index[Any]") -> pd.DataFrame:
        columns = [f"{side}:{label}" for side in _SIDES for label in self._labels]
        return pd.DataFrame(np.hstack(list(values)), ids, columns)

    def _side(self, name: str) -> int:
        encoding = self.model.encoding
        return int(encoding.components.index(name) >= encoding.formula.n_left)

    def __repr__(self) -> str:
        return f"<FccaResults: {self.model.formula}>"
