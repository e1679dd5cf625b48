"""The part of a curve result that gives mean curves: overall, by group, and their differences."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.curves.results.groups.contrasts import t_bands
from pfda_py.curves.results.groups.levels import Levels
from pfda_py.curves.results.predictions import CurvePredictions
from pfda_py.curves.results.query import Query
from pfda_py.design import Axis
from pfda_py.design.covariates.matrix import Piece
from pfda_py.design.curves.settings import Averages
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.bands import TUBE_POINTS, band_frame, check_alpha, read_points
from pfda_py.results.prediction import probability

Covariates = str | Mapping[str, Any]


class CurveMeans(CurvePredictions):
    """What a curve model says of the average curves of groups."""

    def mean_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = "zero",
        by: str | None = None,
    ) -> pd.DataFrame:
        """The mean curve with a confidence band.

        Parameters
        ----------
        at : scalar or sequence, optional
            Points of the domain, in the type that was fitted. By default 101 even ones.
        of : str, optional
            The response, or in an additive model the domain. Needed only if there are several.
        deriv : int
            The order of the derivative.
        alpha : float
            The band has level 1 - alpha.
        simultaneous : bool
            Whether the band holds over the whole domain at once, or point by point.
        covariates : {"zero", "mean"} or dict
            Show the curve with every covariate column at zero, as an intercept, or at its mean.
            Functions of the domain, as in ``arm:t``, are computed along the curve.
            A dict like ``{"arm": "B"}`` sets some columns, with the rest at their averages.
        by : str, optional
            A column: its groups' curves, with the other covariates at their averages.

        Returns
        -------
        DataFrame
            Indexed by the domain or (level, domain), with columns estimate, se, lower and upper.
        """
        query = Query.read(self._population, at, of, deriv, alpha, simultaneous)
        return self._means(self._levels(query), covariates, by)

    def probability_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = "zero",
        by: str | None = None,
    ) -> pd.DataFrame:
        """The share of ones among all subjects, for a binary response. See `mean_curve`."""
        query = Query.read(self._population, at, of, 0, alpha, simultaneous)
        probits = self._means(self._levels(query, "probit"), covariates, by)
        density = np.exp(-(probits["estimate"] ** 2) / 2) / np.sqrt(2 * np.pi)
        return probits.apply(probability).assign(se=probits["se"] * density)

    def difference(
        self,
        by: str,
        at: Any = None,
        *,
        reference: Any = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        of: str | None = None,
        covariates: Covariates = "mean",
        scale: str = "link",
    ) -> pd.DataFrame:
        """Each group's mean curve less that of the `reference` group. See `mean_curve`.

        For a binary response, ``scale="probability"`` compares the shares of ones.

        Returns
        -------
        DataFrame
            Indexed by (level, domain), with columns estimate, se, lower, upper and pvalue. With
            `simultaneous`, the p values too allow for looking along the whole domain.

        Examples
        --------
        >>> from pfda_py import datasets, pfda
        >>> fit = pfda("albumin ~ day %|% id + s(day, by=sex)", datasets.load("pbcseq"))
        >>> fit.difference("sex", [0, 2000]).index.tolist()
        [('m', 0.0), ('m', 2000.0)]
        """
        check_choice("scale", scale, ("link", "probability"))
        query = Query.read(self._population, at, of, deriv, alpha, simultaneous)
        return self._differences(self._levels(query, scale), covariates, by, reference)

    def term_curve(
        self,
        term: str,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """One ``s()`` term with its band. See `mean_curve`.

        ``s(age)`` averages zero over the fitted rows. ``s(t, by=dose)`` is the effect of one unit
        of dose, and ``s(t, by=arm)`` is `difference`; both include their constant.
        """
        piece, model = self._smooth_piece(term), self.model
        *by, factor = (model.encoding.covariates.factors[i] for i in piece.factors)
        if by and by[0].levels is not None:
            of = model.block_names[piece.domain] if model.driver == "additive" else of
            options: dict[str, Any] = {"deriv": deriv, "alpha": alpha, "simultaneous": simultaneous}
            return self.difference(by[0].variable.columns[0], at, of=of, **options).drop(
                columns="pvalue"
            )
        assert factor.spline is not None
        axis = (
            model.encoding.axes[piece.domain]
            if by
            else Axis.of(pd.Series([0.0]), factor.variable.name)
        )
        points, deriv = read_points(at, axis, factor.spline.domain), whole_number("deriv", deriv, 0)
        r = model.find_response(of)
        rows = self._term_rows(piece, r, points, deriv)
        grid = np.linspace(*factor.spline.domain, TUBE_POINTS)
        fine = self._term_rows(piece, r, grid, deriv) if simultaneous else None
        estimate, inference = rows @ self._estimate.fit.parameters.fixed, self._inference
        columns = t_bands(
            estimate, rows, inference.covariance, inference.dfs(rows), check_alpha(alpha), fine
        )
        return band_frame(columns[:, :4], axis.from_numbers(points))

    def _smooth_piece(self, term: str) -> Piece:
        covariates = self.model.encoding.covariates
        pieces = {p.term: p for p in covariates.pieces if covariates.factors[p.factors[-1]].spline}
        if not pieces:
            raise PfdaError("The formula has no smooth term, such as s(age).")
        typed = {name.replace(" ", ""): name for name in pieces}.get(
            str(term).replace(" ", ""), term
        )
        check_choice("term", typed, pieces)
        return pieces[typed]

    def _term_rows(self, piece: Piece, r: int, points: Array, deriv: int) -> Array:
        model, covariates = self.model, self.model.encoding.covariates
        spline = covariates.factors[piece.factors[-1]].spline
        assert spline is not None
        columns = np.zeros((len(points), model.structure.n_covariates))
        columns[:, covariates.by_column([p is piece for p in covariates.pieces])] = spline(
            points, deriv
        )
        constant = [p.factors == piece.factors[:-1] for p in covariates.pieces]
        columns[:, covariates.by_column(constant)] = deriv == 0
        rows = np.zeros((len(points), model.structure.n_fixed))
        units = model.covariate_scaling.matrix * model.response_scaling.scales[r]
        rows[:, model.structure.covariate_rows[r]] = columns @ units
        return rows

    def _levels(self, query: Query, scale: str = "link") -> Levels:
        return Levels(query, self._inference, self._estimate.covariance, scale)

    def _means(self, levels: Levels, covariates: Covariates, by: str | None) -> pd.DataFrame:
        query = levels.query
        if by is None:
            return band_frame(levels.bands(self._setting(query, covariates))[:, :4], query.index)
        groups = self._groups(query, covariates, by)
        columns = np.array([levels.bands(each)[:, :4] for each in groups.values()])
        return band_frame(columns, pd.Index(list(groups), name=by), query.index)

    def _differences(
        self, levels: Levels, covariates: Covariates, by: str, reference: Any
    ) -> pd.DataFrame:
        groups = self._groups(levels.query, covariates, by)
        reference = next(iter(groups)) if reference is None else reference
        if pd.api.types.is_list_like(reference) or reference not in groups:
            raise PfdaError(f"reference={reference!r} is not among the levels {list(groups)}.")
        base = groups.pop(reference)
        columns = np.vstack([levels.bands(each, base) for each in groups.values()])
        frame = band_frame(columns[:, :4], pd.Index(list(groups), name=by), levels.query.index)
        return frame.assign(pvalue=columns[:, 4])

    def _setting(self, query: Query, covariates: Covariates) -> Array:
        """The multipliers at which a curve is shown."""
        if not isinstance(covariates, Mapping):
            return query.reference(covariates)[0]
        average = query.reference("mean")[0]
        return self._averages.multipliers(self.model.encoding, average, covariates)

    def _groups(self, query: Query, covariates: Covariates, by: str) -> dict[Any, Array]:
        """The multipliers of each level of a column, the reference's first."""
        if not isinstance(covariates, Mapping):
            check_choice("covariates", covariates, ("zero", "mean"))
            covariates = {}
        levels = self._averages.levels(self.model.encoding, by)
        if by in covariates:
            raise PfdaError(f"{by!r} is given both as by and in covariates. Leave one out.")
        return {level: self._setting(query, {**covariates, by: level}) for level in levels}

    @cached_property
    def _averages(self) -> Averages:
        return self.model.averages or Averages.of(self._design)
