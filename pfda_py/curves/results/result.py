"""The result of a curve driver."""

from pfda_py.curves.results.diagnostics.figure import CurveDiagnostics
from pfda_py.curves.results.tables import summarise
from pfda_py.results.summary import Summary


class CurveResults(CurveDiagnostics):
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
    [3.8, 2.8]
    """

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        return summarise(self, alpha)
