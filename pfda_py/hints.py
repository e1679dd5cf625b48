"""Result types for editors and type checkers.

The class of a result can depend on a formula's text or a file's content, which a checker cannot
read. A union would reject every method that one member lacks, so these offer the methods of all.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

ByResponse: TypeAlias = "pd.Series[float] | Any"
"""A Series, or a DataFrame with a column a response if there are several."""

if TYPE_CHECKING:
    from pfda_py.curves.results.result import CurveResults
    from pfda_py.registration.result import Registration
    from pfda_py.results.prediction import Prediction
    from pfda_py.scalar.fcca.result import FccaResults
    from pfda_py.scalar.gfera.result import GferaResults
    from pfda_py.scalar.selection.group_lasso.result import GroupLassoResults

    class InferredResults(CurveResults, GferaResults, GroupLassoResults):  # type: ignore[misc]
        """What `pfda` returns when the formula decides the driver."""

        def predict(self, new: Any = None, **options: Any) -> ByResponse: ...
        def get_prediction(self, new: Any = None, **options: Any) -> Prediction: ...

    class LoadedResults(InferredResults, FccaResults, Registration):  # type: ignore[misc, override]
        """What `load` returns."""
