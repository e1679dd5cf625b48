"""The `gp()` term: a Gaussian process within groups, fitted beside given fixed effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.model import Scaling
from pfda_py.design.columns.labels import find_labels
from pfda_py.errors import DataError, warn_of_convergence
from pfda_py.scalar.model import Fitted, LinearEstimate, RandomEffect
from pfda_py.scalar.process import Groups, average, condition, fit_kernel

_LARGEST_GROUP = 1000


def groups_of(scaling: Scaling, samples: Fitted) -> Groups:
    """The samples' standardised inputs and group codes."""
    assert samples.inputs is not None and samples.groups is not None
    return Groups(scaling(samples.inputs), pd.factorize(samples.groups)[0])


def fit_effect(
    fitted: Fitted,
    design: Array,
    penalty: Array,
    scale: float,
    tick: Callable[[], None] = lambda: None,
) -> tuple[RandomEffect, Array, Array]:
    """Fit the kernel, given the penalty and error variance `scale` of a fit without it.

    Returns it with the design and response, whitened to have that same error variance.
    """
    assert fitted.inputs is not None
    if not scale > 1e-14 * fitted.response.var():
        raise DataError("The fixed effects fit the response exactly, which leaves nothing to gp().")
    scaling, unit = Scaling.of(fitted.inputs), np.sqrt(scale)
    groups = groups_of(scaling, fitted)
    if not 1 < (largest := np.bincount(groups.codes).max()) <= _LARGEST_GROUP:
        raise DataError(
            f"gp() needs groups of 2 to {_LARGEST_GROUP} subjects, but the largest has {largest}. "
            "Its by= should name the patient whom several subjects (visits) belong to."
        )
    centred = (fitted.response - fitted.response.mean()) / unit
    kernel, converged = fit_kernel(groups, design, centred, np.diag(penalty), tick)
    if not converged:
        warn_of_convergence("The kernel of gp() did not converge. Try fewer inputs.")
    white, _ = groups.whiten(kernel, np.column_stack([design, fitted.response]))
    return RandomEffect(kernel.scaled(scale), scaling, converged), white[:, :-1], white[:, -1]


def with_effect(estimate: LinearEstimate, effect: RandomEffect, fitted: Fitted) -> LinearEstimate:
    """The statistics of the mixed model, for an estimate whose coefficients allow for `effect`."""
    residuals = fitted.response - fitted.matrix @ estimate.coefficients
    groups = groups_of(effect.scaling, fitted)
    white, log_determinant = groups.whiten(effect.kernel, residuals[:, None])
    return replace(
        estimate,
        scale=effect.kernel.error,
        llf=-float(np.vdot(white, white) + log_determinant + len(white) * np.log(2 * np.pi)) / 2,
        deviance=float(residuals @ residuals),
        null_deviance=float(len(residuals) * fitted.response.var()),
        edf=estimate.edf + 2 * len(effect.kernel.rates) + 1,
        converged=estimate.converged and effect.converged,
        effect=effect,
    )


def known_samples(sources: Sequence[Fitted], wanted: Fitted) -> tuple[Groups, Array]:
    """The samples of the `wanted` groups, each group's from the first of `sources` that has it.

    Returns them and their `Fitted.table`, sorted by group and then by the first input. The codes
    are those of ``wanted.groups.factorize()``.
    """
    assert wanted.inputs is not None and wanted.groups is not None
    labels, d = wanted.groups.unique(), wanted.inputs.shape[1]
    open_, parts = np.arange(len(labels)), [np.empty((0, d + wanted.matrix.shape[1] + 2))]
    for source in sources:
        assert source.inputs is not None and source.groups is not None
        places = find_labels(source.groups.unique(), labels[open_])
        codes = np.full(source.groups.nunique(), -1)
        codes[places[places >= 0]] = open_[places >= 0]
        codes = codes[source.groups.factorize()[0]]
        parts.append(np.column_stack([codes, source.inputs, source.table])[codes >= 0])
        open_ = open_[places < 0]
    rows = np.vstack(parts)
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    return Groups(rows[:, 1 : d + 1], rows[:, 0].astype(np.intp)), rows[:, d + 1 :]


def carry_over(
    effect: RandomEffect, sources: list[Fitted], wanted: Fitted, typical: Fitted | None = None
) -> tuple[Array, Array]:
    """Predict the `wanted` samples' model matrix and response from others in their groups.

    This is kriging under the random effect. A group in none of `sources` gets the average
    prediction of the groups in `typical`, or else zero. Returns the predictions, with the response
    last, and the effect's conditional variance.
    """
    assert wanted.inputs is not None and wanted.groups is not None
    inputs, codes = effect.scaling(wanted.inputs), wanted.groups.factorize()[0]
    seen, table = known_samples(sources, wanted)
    seen = Groups(effect.scaling(seen.inputs), seen.codes)
    carried, variance = condition(effect.kernel, seen, table, Groups(inputs, codes))
    if typical is not None:
        new, others = ~np.isin(codes, seen.codes), groups_of(effect.scaling, typical)
        carried[new] = average(effect.kernel, others, typical.table, inputs[new])
    return carried, variance
