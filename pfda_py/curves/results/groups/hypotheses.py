"""The part of a curve result that tests hypotheses, by t and F."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pfda_py.arrays import Array, solve
from pfda_py.curves.core.inference.clusters import Clustered, cluster
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.results.groups.contrasts import Joint, effective_df, joint_test, term_test
from pfda_py.curves.results.groups.means import CurveMeans
from pfda_py.design.curves.clusters import read_clusters
from pfda_py.errors import PfdaError
from pfda_py.results.bands import check_alpha, standard_errors
from pfda_py.results.base import interval_headings

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class CurveTests(CurveMeans):
    """Inference on the coefficients, with variances and degrees of freedom for small samples."""

    use_t = True

    @property
    def dfs(self) -> "pd.Series[float]":
        """The degrees of freedom of each coefficient's t test."""
        return self._by_coefficient(self._inference.dfs(self._rows))

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values."""
        return self._by_coefficient(
            2 * stdtr(self.dfs, -np.abs(self.params / self._errors)).to_numpy()
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`, in columns 0 and 1."""
        return self._intervals(
            stdtrit(np.minimum(self.dfs, 1e12), 1 - check_alpha(alpha) / 2) * self._errors
        )

    def t_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses one by one, such as ``"age = 0"``; by z if ``use_t=False``."""
        from statsmodels.stats.contrast import ContrastResults

        plain = self._test("t_test", r_matrix, options)
        if options.get("use_t") is False or options.get("cov_p") is not None:
            return plain
        rows, values = self._hypothesis(r_matrix)
        se, dfs = standard_errors(rows, self._inference.covariance), self._inference.dfs(rows)
        effect, df = np.ravel(plain.effect), dfs if len(dfs) > 1 else dfs[0]
        shape = np.shape(plain.tvalue)
        return ContrastResults(
            effect=effect,
            t=(values / se).reshape(shape),
            sd=se.reshape(np.shape(plain.sd)),
            df_denom=df,
        )

    def wald_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses jointly, by F. ``use_f=False`` gives the chi-square test."""
        from statsmodels.stats.contrast import ContrastResults

        plain = self._test("wald_test", r_matrix, {"scalar": True} | options)
        if options.get("use_f") is False or any(
            options.get(n) is not None for n in options.keys() - {"use_f", "scalar"}
        ):
            return plain
        test = joint_test(self._inference, *self._hypothesis(r_matrix))
        statistic = test.statistic if options.get("scalar", True) else np.array([[test.statistic]])
        return ContrastResults(F=statistic, df_denom=min(test.df_denom, 1e12), df_num=test.df)

    def wald_test_terms(self) -> "WaldTestResults":
        """An F test of each term, smooth ones included; ``.table`` has a row a term.

        A term beside its interactions is tested by its average effect over the fitted rows, so that
        no reference level or origin changes its test.
        """
        from statsmodels.stats.contrast import WaldTestResults

        tests = {name: self._term_test(rows) for name, rows in self._term_contrasts.items()}
        if not tests:
            raise PfdaError("There is nothing to test: the formula has no covariates.")
        cells = [(t.statistic, t.pvalue, t.df, t.df_denom) for t in tests.values()]
        table = pd.DataFrame(
            cells, list(tests), ["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        return WaldTestResults(None, "F", None, table=table)

    def get_robustcov_results(self, groups: Any = None) -> Self:
        """This fit with cluster-robust errors (CR2) in its tests, and in the bands of its means.

        `groups` is a Series under the data's index, such as ``data["school"]``, with one value for
        each subject. By default the clusters are the subjects, or the outer level.
        """
        clusters, (structure, fit) = read_clusters(groups, self._design.rows), self._working
        sample = Sample(structure, self._observations).weighed(fit.parameters)
        estimate = replace(self._estimate, inference=cluster(sample, fit, clusters))
        return type(self)(self.model, estimate, self._data)

    def save(self, path: str | PathLike[str], *, subjects: bool = True) -> None:
        """Write the fit to a file that `pfda_py.load` opens, replacing any earlier one atomically.

        ``subjects=False`` leaves out the subjects' ids, rows and scores, for sharing a model. It
        still gives its summary, curves and bands, and predicts new subjects.
        """
        if subjects is False and isinstance(self._inference, Clustered):
            raise PfdaError(
                "Cluster-robust errors hold each cluster's design. To leave out the subjects, save "
                "the fit that they came from."
            )
        super().save(path, subjects=subjects)

    @cached_property
    def _rows(self) -> Array:
        """What takes the fixed effects to `params`."""
        return np.pad(
            self._population.coefficient_units, ((0, 0), (self.model.structure.n_curve, 0))
        )

    @property
    def _errors(self) -> "pd.Series[float]":
        return self._by_coefficient(standard_errors(self._rows, self._inference.covariance))

    def _hypothesis(self, r_matrix: Any) -> tuple[Array, Array]:
        """Contrasts of the fixed effects, and their estimates less their null values."""
        from patsy import DesignInfo

        constraint = DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        values = constraint.coefs @ self.params.to_numpy() - constraint.constants[:, 0]
        return constraint.coefs @ self._rows, values

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        bounds, errors = self.conf_int(alpha), self._errors
        columns = [self.params, errors, self.params / errors, self.pvalues, bounds[0], bounds[1]]
        names = ["coef", "std err", "t", "P>|t|", *interval_headings(alpha)]
        table = pd.DataFrame(dict(zip(names, columns, strict=True)))
        return table.assign(
            df=[f"{df:.{1 if df < 100 else 0}f}" if df < 1e5 else "inf" for df in self.dfs]
        )

    def _smooth_table(self) -> pd.DataFrame:
        smooths, cells = self.model.encoding.covariates.smooths, {}
        for name, rows in self._term_contrasts.items() if smooths else ():
            if any(name.endswith(term) for term in smooths):
                test, edf = (
                    self._term_test(rows),
                    effective_df(self._inference, rows, self._smoothed),
                )
                cells[name] = (
                    f"{edf:.1f}",
                    test.statistic,
                    f"{test.df}, {test.df_denom:.1f}",
                    f"{test.pvalue:.3f}",
                )
        names = ["effective df", "F", "df", "P>F"]
        return pd.DataFrame(list(cells.values()), pd.Index(list(cells), name="Smooth term"), names)

    @property
    def _smoothed(self) -> Array:
        return self.model.structure.smoothed.sum(axis=0)

    def _term_test(self, rows: Array) -> Joint:
        return term_test(self._inference, rows, self._estimate.fit.parameters.fixed, self._smoothed)

    def _column_rows(self, response: int) -> Array:
        """What takes the fixed effects to the coefficients of a response's covariate columns."""
        structure = self.model.structure
        rows = np.zeros((structure.n_covariates, structure.n_fixed))
        rows[:, structure.covariate_rows[response]] = self.model.covariate_scaling.matrix
        return rows

    @cached_property
    def _term_contrasts(self) -> dict[str, Array]:
        encoding, found = self.model.encoding, {}
        terms, scaling = np.array(encoding.covariate_terms), self.model.covariate_scaling
        white = scaling.matrix if scaling.whole is None else scaling.whole
        factors = {term.name: set(term.factors) for term in encoding.formula.covariates}
        for r, response in enumerate(encoding.response_names):
            rows = self._column_rows(r)
            for term in dict.fromkeys(encoding.covariate_terms):
                own, wider = rows[terms == term], [factors[term] < factors[t] for t in terms]
                if any(wider):
                    # White covariates are orthonormal, so this averages over the rows.
                    above = white[wider]
                    own -= solve(above @ above.T, above @ white[terms == term].T).T @ rows[wider]
                found[f"{response}:{term}" if len(encoding.response_names) > 1 else term] = own
        return found
