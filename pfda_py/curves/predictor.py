"""A model by which subjects are predicted: the fit's own, or one of its latent classes."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.sizes import estimate_size_df
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.storage.legacy.companion import Companion


@dataclass(frozen=True)
class Predictor:
    """A model of subjects' departures from the mean curve.

    Attributes
    ----------
    weight : its share in each subject's curve.
    structure, parameters : the model.
    covariance : that of the parameters, in white coordinates.
    inflation : the small-sample factor on the variance of a new observation.
    companion : in formats 4 and 5, a smoother model that its curves are averaged with.
    size_df : for each response, how alike subjects are in size (see `sizes`); None if all are.
    logits : if it is a latent class, the coefficients of its log odds. Each subject's weight is
        then its probability of the class.
    """

    weight: float
    structure: Structure
    parameters: Parameters
    covariance: Array
    inflation: float
    companion: Companion | None = None
    size_df: Array | None = None
    logits: Array | None = None

    def with_sizes(self, sample: Sample) -> "Predictor":
        """With a size of errors for each subject, as far as the `sample` shows one."""
        some = sample.subsample
        if some is not sample or self.structure.is_robust:
            some = some.derived(self.structure).weighed(self.parameters)
        df = estimate_size_df(some, self.parameters)
        return replace(self, size_df=df) if np.isfinite(df).any() else self
