"""The result of a curve driver: a front that documents each name, and hands it to its topic."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.checks import finite_vector
from pfda_py.curves.classes import members
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.events import figures as event_figures
from pfda_py.curves.events import ratios as event_ratios
from pfda_py.curves.events import risks, scoring
from pfda_py.curves.events.tables import hazard_ratios
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results import estimates, predictions
from pfda_py.curves.results.bootstrap import Bootstrap
from pfda_py.curves.results.figures import centiles, checks, curves, groups
from pfda_py.curves.results.groups import features, hypotheses, intercepts, means
from pfda_py.curves.results.groups.features import LEVELS
from pfda_py.curves.results.groups.settings import MEAN, ZERO, By, Covariates
from pfda_py.curves.results.influence import CurveInfluence
from pfda_py.curves.results.spellings import cov_type_first
from pfda_py.curves.results.tables import summarise
from pfda_py.curves.results.view import FitView
from pfda_py.curves.trials import imputation, visits
from pfda_py.curves.trials.sensitivity import Analysis
from pfda_py.design import Design
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.base import ByResponse, Results
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.prediction import Prediction
from pfda_py.results.summary import Summary

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class CurveResults(Results):
    """A fitted curve model, as `pfda` returns it.

    Scores, fitted values, bands and tables are computed when they are first asked for.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> fit = pfda("albumin ~ day %|% id", datasets.load("pbcseq"), k=2)
    >>> list(fit.mean_curve([0, 1000]).columns)
    ['estimate', 'se', 'lower', 'upper']
    >>> fit.scores.shape
    (312, 2)
    >>> fit.predict({"id": [2, 2], "day": [0, 3000]}).round(1).tolist()
    [3.8, 2.7]
    """

    model: CurveModel
    use_t = True

    def __init__(self, model: CurveModel, estimate: Estimate, design: Design | None) -> None:
        self.model, self._view = model, FitView(model, estimate, design)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        return summarise(self._view, alpha)

    @property
    def method(self) -> str:
        """The estimator: "marginal" or "classic"."""
        return self._view.estimate.method

    @property
    def k(self) -> int | tuple[int, ...]:
        """The number of components that are reported, or one for each score set.

        With two levels, the outer one's come first.
        """
        return estimates.component_counts(self._view)

    @property
    def rank(self) -> int | tuple[int, ...]:
        """The number of free components that were fitted, which ``k=`` takes to repeat the fit.

        Beside a serial process, `k` may be larger: it counts those of the whole covariance.
        """
        return estimates.free_counts(self._view)

    @property
    def errors(self) -> str | tuple[str, ...]:
        """The error model that was used, as `pfda` takes it."""
        return estimates.error_argument(self._view)

    @property
    def family(self) -> str | tuple[str, ...]:
        """The response's family, or each one's, as `pfda` takes it."""
        families = self.model.encoding.families
        return families[0] if len(families) == 1 else families

    @property
    def link(self) -> str | tuple[str, ...]:
        """The response's link, or each one's, as `pfda` takes it."""
        links = self.model.encoding.links
        return links[0] if len(links) == 1 else links

    @property
    def odds_ratios(self) -> pd.DataFrame:
        """Of the logit link, and of classes against the first: estimate, lower, upper, pvalue."""
        return hypotheses.odds_ratios(self._view)

    @property
    def family_params(self) -> pd.DataFrame:
        """Thresholds, dispersions and shares of extra zeros: estimate, se, lower and upper.

        The first threshold is 0, as the mean curve holds the constant. A negative binomial count
        has the variance ``mean + dispersion * mean**2``, and a gamma one the last term alone.
        """
        return estimates.family_params(self._view)

    @property
    def penalties(self) -> tuple[float, ...]:
        """The penalties of the means and then of the components, as `pfda` takes them."""
        return estimates.penalty_argument(self._view)

    @property
    def n_subjects(self) -> int:
        """The number of subjects fitted."""
        return self._view.estimate.n_subjects

    @property
    def nobs(self) -> int:
        """The number of observed response values that were fitted."""
        return int(self._view.estimate.counts.sum())

    @property
    def llf(self) -> float:
        """The log likelihood, with every constant and without the penalties."""
        return estimates.llf(self._view)

    @property
    def edf(self) -> float:
        """The effective number of parameters, which AIC and BIC charge for."""
        return float(self._view.estimate.fit.edf)

    @property
    def converged(self) -> bool:
        """Whether the final fit met the convergence tolerance."""
        return self._view.estimate.fit.converged

    @property
    def scale(self) -> float | Any:
        """The error variance; a Series by response if there are several.

        It is that of the noise, averaged over times and subjects, without a serial part or a tail.
        """
        return estimates.error_variances(self._view)

    def error_variance(
        self, at: Any = None, *, of: str | None = None, level: Any = None
    ) -> "pd.Series[float]":
        """The variance of the noise of the response `of`, at points of the (first) domain.

        A subject's rows have the `covariance` at its visits, plus this on the diagonal.
        `level` is as in `covariance`.

        Examples
        --------
        >>> from pfda_py import datasets, pfda
        >>> fit = pfda("np.log(bili) ~ day %|% id", datasets.load("pbcseq"))
        >>> fit.error_variance([0, 2000]).round(1).tolist()
        [0.1, 0.1]
        """
        return estimates.error_variance(self._view.at_level(level), at, of=of)

    @property
    def variances(self) -> "pd.Series[float]":
        """The variance of each component's scores."""
        return estimates.component_variances(self._view)

    @property
    def explained_variance_ratio(self) -> "pd.Series[float]":
        """Each component's share of the variance of its score set.

        A serial process counts towards that variance, so the shares then sum to less than 1.
        """
        return estimates.explained_variance_ratio(self._view)

    @property
    def levels(self) -> pd.DataFrame:
        """With two levels, each one's units and components, and the variance that it adds.

        That is an average over the domain. Shares count a continuous response's errors too.
        """
        return estimates.level_table(self._view)

    @property
    def random_variances(self) -> pd.DataFrame:
        """The variance of each ``(1 | group)`` term on the link scale, with its 95% interval."""
        return intercepts.random_variances(self._view)

    def random_effects(self, group: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's intercept in ``(1 | group)``: estimate, se, lower and upper.

        They are adjusted for the other terms and shrunk towards zero.
        """
        return intercepts.random_effects(self._view, group, alpha)

    def plot_random_effects(
        self, group: str, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """A caterpillar plot: the `random_effects` in rising order, with their intervals."""
        return groups.plot_random_effects(self._view, group, alpha, ax)

    @property
    def selection(self) -> pd.DataFrame:
        """The candidates compared, a row each, with their criterion: lower is better.

        A k of 0 marks a response that was left out while another's k was chosen.
        Where there is a serial process, `serial` marks those candidates, and `rank` is the number
        of free components beside it.
        """
        return estimates.selection(self._view)

    @property
    def basis(self) -> Basis | tuple[Basis, ...]:
        """The basis that was used, or a pair for two domains, as `pfda` takes it."""
        return self.model.bases[0] if len(self.model.bases) == 1 else self.model.bases

    @property
    def score_correlation(self) -> pd.DataFrame:
        """Correlations between the scores of the first set (rows) and the second (columns).

        With more than two sets it is the square matrix of all scores.
        """
        return estimates.score_correlation(self._view)

    def score_correlation_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The score correlations, a row a pair, with intervals from Fisher's transformation."""
        return estimates.score_correlation_conf_int(self._view, alpha)

    @property
    def response_shares(self) -> pd.DataFrame:
        """Each response's share (rows) of each component (columns), as the fit weighs them."""
        return estimates.response_shares(self._view)

    def component_curves(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The components with bands, indexed by (component, domain). See `mean_curve`.

        Each has unit integral of its square, and its value of largest size is positive. A band
        means little for a component whose variance is close to another's.
        """
        return estimates.component_curves(
            self._view, at, of=of, deriv=deriv, alpha=alpha, simultaneous=simultaneous
        )

    def covariance(
        self, at: Any = None, *, of: str | None = None, level: Any = None
    ) -> pd.DataFrame:
        """The covariance of the subjects' curves between points `at`, without the error.

        `level` names a level of `spread`, or a class by its number. The default is their average.
        """
        return estimates.covariance_surface(self._view.at_level(level), at, of=of)

    def cross_correlation(self, at: Any = None, *, of: Any = None) -> pd.DataFrame:
        """The correlation of one block's curve (rows) with another's (columns), without errors.

        `of` names the two, and is needed only among three or more responses. For two domains
        `at` is a pair of sequences, or a dict by name.
        """
        return estimates.cross_correlation(self._view, at, of=of)

    @property
    def scores(self) -> pd.DataFrame:
        """The posterior means of the scores: subjects by components."""
        return self._view.scores[0].copy()

    @property
    def scores_se(self) -> pd.DataFrame:
        """The posterior standard deviations of the scores, given the estimated components."""
        return self._view.scores[1].copy()

    @property
    def fittedvalues(self) -> ByResponse:
        """What `predict` gives for the rows that were fitted.

        A named covariance has no noise, and would give back the data. So its are the mean's.
        """
        return predictions.fittedvalues(self._view)

    @property
    def resid(self) -> ByResponse:
        """The responses less their expectations; ordered categories count as 0, 1, 2, ..."""
        return self._view.by_row(self._view.design.rows.responses - self._view.fitted)

    def subject_curves(
        self,
        subjects: Any = None,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        scale: str = "link",
    ) -> pd.DataFrame:
        """Subjects' own curves with bands, indexed by (subject, domain). See `mean_curve`.

        `subjects` is an id or a list of ids; by default everyone. Under ``%|% site:pid`` an id is
        ``"A:7"`` or ``("A", 7)``. Each curve is at the subject's average covariates.
        Bands allow for the uncertainty of scores, mean and components. With two levels, `of` may
        name the outer one, whose ids and curves are then meant: ``"school"``, or with several
        responses ``"school:y"``.
        """
        return predictions.subject_curves(
            self._view,
            subjects,
            at,
            of=of,
            deriv=deriv,
            alpha=alpha,
            simultaneous=simultaneous,
            scale=scale,
        )

    def predict(
        self, new: Any = None, *, given: Any = None, scale: str | None = None
    ) -> ByResponse:
        """Predict the response at each row of `new`.

        Parameters
        ----------
        new : frame, optional
            The domain, covariates and subject of each row; by default the fitted rows. A subject
            seen in the fit keeps its scores; any other, or a row without one, gets the population
            curve, or with two levels its cluster's, if that was seen. Responses in `new` are
            ignored, and a row with a missing value gets NaN.
        given : frame, optional
            Rows with responses. Their subjects are scored from these rows instead.
        scale : {"response"}, optional
            Undo a log or a root round the response. With a log link, take the spread of the
            subjects as it was observed, and not as normal.

        Returns
        -------
        Series, or a DataFrame with a column a response
            Expected values; of a censored response, before it is censored. An ordinal response has
            a column of probabilities for each category, named like ``y[mild]`` beside others.
        """
        return predictions.predict(self._view, new, given=given, scale=scale)

    def get_prediction(
        self, new: Any = None, *, given: Any = None, of: str | None = None, scale: str | None = None
    ) -> Prediction:
        """Like `predict` for the response `of`, with intervals: call ``summary_frame()`` on it.

        For a subject with no data the intervals include the variation between subjects. For the
        mean of a group, use ``mean_curve(by=...)``.
        """
        return predictions.get_prediction(self._view, new, given=given, of=of, scale=scale)

    def transform(self, new: Any) -> pd.DataFrame:
        """The scores of the subjects in `new`, a long frame with responses, without refitting."""
        return predictions.transform(self._view, new)

    def simulate(self, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Draw responses at the rows of `new` (by default the fitted rows), with fresh scores.

        Returns the rows with a column for each response, named as in the formula: a transformed
        response such as ``np.log(bili)`` is drawn on that scale, and replaces ``bili``. The same
        formula fits the result.
        """
        return predictions.simulate(self._view, new, seed=seed)

    def bootstrap(
        self, n: int, *, seed: Any = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit on `n` resamples of the subjects or clusters, by default on the fit's `n_jobs`."""
        return predictions.bootstrap(self._view, n, seed=seed, n_jobs=n_jobs, progress=progress)

    def mean_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = ZERO,
        by: By | None = None,
        scale: str = "link",
        since: Any = None,
    ) -> pd.DataFrame:
        """The mean curve with a confidence band.

        Parameters
        ----------
        at : scalar or sequence, optional
            Points of the domain, in the type that was fitted. By default 101 even ones, or the
            visits of a named covariance or a domain of labels.
        of : str, optional
            The response, or in an additive model the domain. Needed only if there are several.
        deriv : int
            The order of the derivative.
        alpha : float
            The band has level 1 - alpha.
        simultaneous : bool
            Whether the band holds over the whole domain at once, or point by point.
        covariates : {"zero", "mean", "observed", "equal"} or dict
            Show the curve with every covariate column at zero, as an intercept; at its mean; or
            averaged over the fitted subjects' covariates, the default on the response's scale.
            "equal" gives least-squares means, in which a factor's levels weigh equally.
            Functions of the domain, as in ``arm:t``, are computed along the curve.
            A dict like ``{"arm": "B"}`` sets some columns, and the rest are averaged.
        by : str or list of str, optional
            A column, whose groups each get a curve. The cells of several are named like "B:m".
        scale : {"link", "response"}
            The scale that was fitted, or the expected response in its own units, averaged over
            subjects and errors. That undoes a link, or log, log2, log10, log1p or sqrt.
        since : scalar, optional
            A point of the domain. Gives the change from there.

        Returns
        -------
        DataFrame
            Indexed by the domain or (level, domain), with columns estimate, se, lower and upper.
            An ordinal response's probabilities have its category as a level before the domain.
        """
        return means.mean_curve(
            self._view,
            at,
            of=of,
            deriv=deriv,
            alpha=alpha,
            simultaneous=simultaneous,
            covariates=covariates,
            by=by,
            scale=scale,
            since=since,
        )

    def probability_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = ZERO,
        by: By | None = None,
    ) -> pd.DataFrame:
        """The share of ones, or of each ordered category, among subjects. See `mean_curve`.

        With `by`, each group's share is averaged over the observed covariates by default.
        """
        return means.probability_curve(
            self._view,
            at,
            of=of,
            alpha=alpha,
            simultaneous=simultaneous,
            covariates=covariates,
            by=by,
        )

    def difference(
        self,
        by: By,
        at: Any = None,
        *,
        reference: Any = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        of: str | None = None,
        covariates: Covariates = MEAN,
        scale: str = "link",
        since: Any = None,
        pairwise: bool = False,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Each group's mean curve less that of the `reference` group. See `mean_curve`.

        ``scale="response"`` compares the expected responses in their own units, and ``"ratio"``
        divides them. For a binary or ordinal response, ``"probability"`` means the former.

        `since` compares the changes from that point. `pairwise` compares all pairs of levels, which
        are named like "B - A". `adjust` is "max_t", "holm" or "bonferroni", and adjusts p values
        and intervals over the rows that are returned.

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
        return means.difference(
            self._view,
            by,
            at,
            reference=reference,
            deriv=deriv,
            alpha=alpha,
            simultaneous=simultaneous,
            of=of,
            covariates=covariates,
            scale=scale,
            since=since,
            pairwise=pairwise,
            adjust=adjust,
        )

    def visit_table(
        self,
        by: str,
        *,
        reference: Any = None,
        alpha: float = 0.05,
        covariates: Covariates = MEAN,
        of: str | None = None,
    ) -> pd.DataFrame:
        """A trial's table, with a row for each scheduled visit and level of `by`.

        Returns
        -------
        DataFrame
            n and observed, the number of values and their mean; fitted, the `mean_curve`; and the
            `difference` from the reference level, with its se, lower, upper and pvalue.
        """
        return visits.visit_table(
            self._view, by, reference=reference, alpha=alpha, covariates=covariates, of=of
        )

    def impute(
        self,
        strategy: str = "at_random",
        *,
        by: str | None = None,
        reference: Any = None,
        at: Any = None,
        delta: float = 0,
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame | list[pd.DataFrame]:
        """The fitted rows, and a row for each subject and time `at` that it lacks.

        Parameters
        ----------
        strategy : {"at_random", "jump_to_reference", "copy_reference", "copy_increments"}
            What becomes of those who left. A visit missed between two others is at random.
        by, reference : optional
            The arm's column, and the level that the last three strategies refer to.
        at : scalar or sequence, optional
            By default the scheduled visits.
        delta : float
            Is added to the values that are missing after dropout, outside any reference level.
        draws, seed : optional
            Gives a list of so many random frames, for `pfda_py.pool`, in place of the conditional
            means. They include the uncertainty of the parameters.

        Returns
        -------
        DataFrame, or a list of them
            The formula's columns, and the bool column imputed. A transformed response is named as
            in the formula, and has that scale.
        """
        return imputation.impute(self._view, strategy, by, reference, at, delta, draws, seed)

    def dropout_sensitivity(
        self,
        by: str,
        at: Any,
        *,
        reference: Any = None,
        strategies: Sequence[str] | None = None,
        delta: Any = 0,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each level's difference at the one time `at`, under each strategy of `impute`.

        The completed values are regressed on `by` and on the formula's baseline covariates. The
        errors are the jackknife's. `delta` is one number or several.

        Returns
        -------
        DataFrame
            Indexed by (strategy, delta, level), with columns estimate, se, lower, upper and pvalue.
        """
        analysis = Analysis.of(self._view, by, at, reference, strategies)
        return analysis.table(finite_vector("delta", delta), alpha)

    def plot_sensitivity(
        self,
        by: str,
        at: Any,
        *,
        reference: Any = None,
        strategies: Sequence[str] | None = None,
        delta: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """The `dropout_sensitivity` against `delta`, marked where an interval reaches zero.

        By default `delta` runs from zero past the tipping points.
        """
        return Analysis.of(self._view, by, at, reference, strategies).plot(delta, alpha, ax)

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
        return means.term_curve(
            self._view, term, at, of=of, deriv=deriv, alpha=alpha, simultaneous=simultaneous
        )

    @property
    def dfs(self) -> "pd.Series[float]":
        """The degrees of freedom of each coefficient's t test."""
        return hypotheses.coefficient_dfs(self._view)

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values."""
        return hypotheses.coefficient_pvalues(self._view)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`, in columns 0 and 1."""
        return hypotheses.conf_int(self._view, alpha)

    def t_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses one by one, such as ``"age = 0"``; by z if ``use_t=False``."""
        plain = super().t_test(r_matrix, **options)
        return hypotheses.t_test(self._view, r_matrix, plain, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses jointly, by F. ``use_f=False`` gives the chi-square test."""
        plain = super().wald_test(r_matrix, **options)
        return hypotheses.wald_test(self._view, r_matrix, plain, options)

    def wald_test_terms(self, *, scalar: bool = True) -> "WaldTestResults":
        """An F test of each term of the curves, smooth ones too; ``.table`` has a row a term.

        A term beside its interactions is tested by its average effect over the fitted rows, so that
        no reference level or origin changes its test. The statistics are always `scalar`.
        """
        check_choice("scalar", scalar, (True,))
        return hypotheses.wald_test_terms(self._view)

    @cov_type_first
    def get_robustcov_results(self, groups: Any = None, *, cov_type: str = "cluster") -> Self:
        """This fit with cluster-robust errors (CR2) in its tests, and in the bands of its means.

        `groups` is a Series under the data's index, such as ``data["school"]``, with one value for
        each subject. By default the clusters are the subjects, or the outer level.
        `cov_type` is there for statsmodels' spelling, and must be "cluster". It may also come
        first, as in ``get_robustcov_results("cluster", groups=data["school"])``.
        """
        check_choice("cov_type", cov_type, ("cluster",))
        return type(self)(*hypotheses.clustered(self._view, groups), self._view.data)

    def features(
        self,
        *,
        by: By | None = None,
        subjects: Any = None,
        between: Any = None,
        deriv: int = 0,
        of: str | None = None,
        alpha: float = 0.05,
        covariates: Covariates = MEAN,
        scale: str = "link",
    ) -> pd.DataFrame:
        """Area, average, maximum, minimum and the times of the last two, with intervals.

        Parameters
        ----------
        by : str or list of str, optional
            Columns. Gives each group's features, and then each less the reference's: "B - A".
        subjects : id or list of ids, optional
            Gives these subjects' features instead.
        between : pair, optional
            The stretch of the domain; by default all of it.
        deriv, of, alpha, covariates, scale
            As in `mean_curve`. With ``deriv=1`` the maximum is the peak velocity.

        Returns
        -------
        DataFrame
            Indexed by feature, or by (group or subject, feature): estimate, se, lower, upper.
        """
        return features.features(
            self._view,
            by=by,
            subjects=subjects,
            between=between,
            deriv=deriv,
            of=of,
            alpha=alpha,
            covariates=covariates,
            scale=scale,
        )

    def centiles(
        self,
        at: Any = None,
        levels: Sequence[float] = LEVELS,
        *,
        of: str | None = None,
        covariates: Covariates = "mean",
        by: By | None = None,
        scale: str = "link",
        given: Any = None,
    ) -> pd.DataFrame:
        """Reference curves for one observation of a new subject, a column for each of `levels`.

        `levels` are probabilities, or percentages if any is 1 or more. ``scale="response"`` undoes
        a log or a root. `given` holds the rows of one subject, whose own centiles are then meant.
        See `mean_curve`.
        """
        return features.centiles(
            self._view, at, levels, of=of, covariates=covariates, by=by, scale=scale, given=given
        )

    def lms_table(
        self, at: Any = None, by: By | None = None, *, covariates: Covariates = "mean"
    ) -> pd.DataFrame:
        """Under ``family="lms"``, the Box-Cox power L, the median M and the spread S.

        The centile whose normal quantile is z is M (1 + L S z)^(1/L). Each level of `spread` has
        its own rows. See `mean_curve`.

        Examples
        --------
        >>> from pfda_py import datasets, pfda
        >>> first = datasets.load("pbcseq").query("day == 0")
        >>> list(pfda("bili ~ age", first, family="lms").lms_table([40, 60]))
        ['L', 'M', 'S']
        """
        raise PfdaError("lms_table needs a fit with family='lms'. See centiles().")

    def zscores(self, new: Any, given: Any = None, *, of: str | None = None) -> "pd.Series[float]":
        """Where the responses in `new` stand on the reference curves, as standard normal scores.

        Every subject counts as new. One with rows in `given` is judged against what those predict.
        """
        return features.zscores(self._view, new, given, of=of)

    def plot(
        self, *, of: str | None = None, alpha: float = 0.05, scale: str | None = None
    ) -> Figure:
        """The mean, the leading components and a few subjects; a row a block or level, or `of`.

        `scale` is "link" or "response". By default binary and ordinal responses are drawn as
        "probability", counts as the median subject's "rate", and gamma ones as the "response".
        """
        return curves.plot(self._view, of=of, alpha=alpha, scale=scale)

    def plot_mean(
        self,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        scale: str | None = None,
        by: By | None = None,
        covariates: Covariates = MEAN,
        ax: Axes | None = None,
    ) -> Figure:
        """The `mean_curve`, or each group's, with its band, over the data. See `plot` for `scale`.

        For a binary or ordinal response the data are proportions, and each category has a curve.
        """
        return curves.plot_mean(
            self._view,
            of=of,
            alpha=alpha,
            simultaneous=simultaneous,
            scale=scale,
            by=by,
            covariates=covariates,
            ax=ax,
        )

    def plot_components(
        self,
        components: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Components with their bands: those numbered or named, by default the first three."""
        return curves.plot_components(
            self._view, components, of=of, alpha=alpha, simultaneous=simultaneous, ax=ax
        )

    def plot_modes(
        self, component: Any = None, *, of: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """The mean plus and minus two standard deviations of a component.

        Left out, `component` is each in turn, or the first if `ax` is given.
        """
        return curves.plot_modes(self._view, component, of=of, ax=ax)

    def plot_subjects(
        self,
        subjects: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        scale: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Subjects' curves with their data; by default four that span the first component."""
        return curves.plot_subjects(self._view, subjects, of=of, alpha=alpha, scale=scale, ax=ax)

    def plot_scree(self, *, ax: Axes | None = None) -> Figure:
        """Each component's share of the variance."""
        return curves.plot_scree(self._view, ax=ax)

    def plot_covariance(self, *, of: str | None = None, ax: Axes | None = None) -> Figure:
        """The covariance surface of the subjects' curves."""
        return curves.plot_covariance(self._view, of=of, ax=ax)

    def plot_cross_correlation(self, *, of: Any = None, ax: Axes | None = None) -> Figure:
        """The correlation surface of two blocks' curves."""
        return curves.plot_cross_correlation(self._view, of=of, ax=ax)

    def plot_surface(self, subject: Any = None, *, ax: Axes | None = None) -> Figure:
        """An additive model's mean, or one subject's surface, in 3-D with the data."""
        return curves.plot_surface(self._view, subject, ax=ax)

    def plot_residuals(
        self, against: str = "fitted", *, of: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Residuals of the response `of` against "fitted" values or a domain, by its name."""
        return curves.plot_residuals(self._view, against, of=of, ax=ax)

    def plot_difference(
        self, by: By, at: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Each group's `difference` from the reference, with its band."""
        return groups.plot_difference(self._view, by, at, ax=ax, **options)

    def plot_term(
        self, term: str, at: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """A smooth term's `term_curve`, with its band."""
        return groups.plot_term(self._view, term, at, ax=ax, **options)

    def plot_centiles(self, *arguments: Any, ax: Axes | None = None, **options: Any) -> Figure:
        """The `centiles`, with a panel for each group: over the data, unless covariates are set.

        A subject that is `given` is drawn on the chart of its like, with its own centiles as a fan
        from its last visit on. With `ax`, groups share it.
        """
        return centiles.plot_centiles(self._view, self.centiles, *arguments, ax=ax, **options)

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """For one unit of each covariate and association: estimate, lower, upper and pvalue."""
        return hazard_ratios(self._view)

    def hazard_ratio_curve(self, name: str, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratio over time of a covariate that ``Surv(..., varying=name)`` let vary.

        The columns are estimate, se, lower and upper. The index is time, after the cause and the
        covariate's column if there are several. The band is pointwise.
        """
        return event_ratios.hazard_ratio_curve(self._view, name, at, alpha)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """For each constant hazard ratio, a test that it drifts in time: statistic, df, pvalue."""
        return event_ratios.proportional_hazards(self._view)

    def predict_risk(
        self, given: Any, *, horizon: Any, landmark: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each subject's chance of the event soon after a landmark, if it had none before.

        Parameters
        ----------
        given : frame
            The subjects' visits and covariates. Visits after the landmark, and the event's own
            columns, are not read. A covariate that changes is held at its last value until then.
        horizon : number or duration
            How far past the landmark the chance reaches.
        landmark : optional
            A value of the domain. By default each subject's last visit.
        alpha : float
            The interval has level 1 - alpha, and allows for the error of all the parameters.

        Returns
        -------
        DataFrame
            Indexed by subject, or by (subject, cause), with columns estimate, lower and upper.
        """
        return risks.predict_risk(
            self._view, given, horizon=horizon, landmark=landmark, alpha=alpha
        )

    def survival_curve(
        self,
        at: Any = None,
        by: By | None = None,
        *,
        alpha: float = 0.05,
        covariates: Covariates = MEAN,
    ) -> pd.DataFrame:
        """The share of subjects without the event or, of several causes, the share with each.

        By default it is averaged over the observed covariates. See `mean_curve`.
        """
        return risks.survival_curve(self._view, at, by, alpha=alpha, covariates=covariates)

    def plot_survival(
        self, by: By | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """The `survival_curve` with its band, over the Kaplan-Meier steps."""
        return event_figures.plot_survival(self._view, by, alpha=alpha, ax=ax)

    def plot_risk(
        self,
        given: Any,
        subject: Any,
        *,
        landmark: Any = None,
        horizon: Any = None,
        alpha: float = 0.05,
    ) -> Figure:
        """One subject's history beside its risk, by default to the end of the fitted follow-up."""
        return event_figures.plot_risk(
            self._view, given, subject, landmark=landmark, horizon=horizon, alpha=alpha
        )

    @property
    def class_shares(self) -> pd.DataFrame:
        """The share of each latent class, the largest first: estimate, se, lower and upper."""
        return members.class_shares(self._view)

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """Each fitted subject's probability of each class, given its rows."""
        return members.class_probabilities(self._view)

    def classify(self, new: Any) -> pd.DataFrame:
        """The `class_probabilities` of the subjects in `new`, a long frame with responses."""
        return members.class_probabilities(self._view, new)

    def class_curves(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = ZERO,
        scale: str = "link",
    ) -> pd.DataFrame:
        """Each class's `mean_curve`, indexed by (class, domain). Bands allow for unsure classes."""
        return members.class_curves(
            self._view,
            at,
            of=of,
            deriv=deriv,
            alpha=alpha,
            simultaneous=simultaneous,
            covariates=covariates,
            scale=scale,
        )

    def plot_classes(
        self,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        scale: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The `class_curves` over the subjects that are likeliest in each; a panel a response."""
        return members.plot_classes(self._view, of=of, alpha=alpha, scale=scale, ax=ax)

    def get_influence(self) -> CurveInfluence:
        """Residuals that leave the row out, and how unusual and influential each subject is.

        Examples
        --------
        >>> from pfda_py import datasets, pfda
        >>> fit = pfda("np.log(bili) ~ day %|% id", datasets.load("pbcseq"), errors="independent")
        >>> list(fit.get_influence().summary_frame())
        ['student_resid', 'pvalue', 'weight']
        """
        return checks.get_influence(self._view)

    def quantile_residuals(self, *, seed: Any = None) -> ByResponse:
        """Residuals that are standard normal under the model, whatever the family.

        Each places a row among what its subject's other rows predict. A discrete or censored value
        spans a range of chances, in which its place is drawn at random (Dunn and Smyth, 1996).
        """
        return checks.quantile_residuals(self._view, seed=seed)

    def plot_diagnostics(self, *, of: str | None = None) -> Figure:
        """Six checks of the response `of`, by default the first.

        A normal plot of the quantile residuals, their spread against the fitted level and the
        domain, the variogram beside the model's, unusual subjects, and where the visits fall.
        """
        return checks.plot_diagnostics(self._view, of=of)

    @property
    def _coefficients(self) -> tuple[Array, Array]:
        return estimates.coefficients(self._view)

    def _held_out(self, new: Any, given: Any, levels: Any = None) -> pd.DataFrame:
        return predictions.held_out(self._view, new, given, levels)

    def _held_out_risks(self, new: Any, landmarks: Any, horizon: Any) -> pd.DataFrame:
        return scoring.held_out_risks(self._view, new, landmarks, horizon)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._view.estimate, self._view.data

    @property
    def _anonymous_parts(self) -> tuple[Any, ...]:
        wild = self.model.set_aside
        model = replace(self.model, set_aside=wild and replace(wild, ids=None))
        return model, _anonymous(self._view), None


def _anonymous(fit: FitView) -> Estimate:
    """The estimate with what it needs of the subjects as a whole, and nothing of any one."""
    estimate = fit.estimate
    if isinstance(estimate.inference, Sandwich):
        estimate = replace(estimate, inference=estimate.inference.anonymous())
    if (whole := estimate.extended) and whole.inference:
        estimate = replace(estimate, extended=replace(whole, inference=whole.inference.anonymous()))
    if estimate.pooled is not None:
        return replace(estimate, pooled=_anonymous(fit.pooled))
    return replace(estimate, smearings=fit.smearings)
