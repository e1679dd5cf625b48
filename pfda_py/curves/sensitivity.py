"""The warning that wild values were set aside, with what the fit would say if they were not."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.diagnostics.responses import Finding, wild_values
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.design import Design
from pfda_py.errors import warn

_SHOWN = 2


def describe_set_aside(
    design: Design, findings: list[Finding], model: CurveModel, estimate: Estimate, whole: Sample
) -> list[str]:
    """Warn for each response, and return the remarks. The `whole` sample has every row."""
    with_all = _refitted(whole, estimate.working.fit if estimate.working else estimate.fit)
    notes, size = [], model.structure.n_fixed
    for each in (each for each in findings if len(each.isolated)):
        r, them = each.response, "it" if len(each.isolated) == 1 else "them"
        ours, rows = _headlines(design, model, estimate.fit.parameters.fixed, r)
        theirs = ours + rows @ (with_all - estimate.fit.parameters.fixed)
        variances = (rows @ estimate.covariance[:size, :size] * rows).sum(axis=1)
        moved = 1 + np.argsort(-((theirs - ours) ** 2 / variances)[1:])[:_SHOWN]
        names = [
            "the mean curve's average",
            *np.array(model.encoding.covariate_names)[model.listed],
        ]
        changes = [f"{names[j]} is {theirs[j]:.4g} instead of {ours[j]:.4g}" for j in (*moved, 0)]
        notes.append(
            f"{wild_values(design, r, each.isolated, each.outliers.sizes[0])} The fit sets "
            f"{them} aside. With {them} in, {', and '.join(changes)}. To keep every row, name "
            "the errors, as in errors='independent'."
        )
        warn(notes[-1])
    return notes


def _refitted(sample: Sample, fit: Fit) -> Array:
    """The fixed effects of the `sample`, with the covariance and penalties of the `fit`."""
    parameters, own = fit.parameters, slice(sample.structure.n_fixed)
    penalty = Penalty.at(sample.structure, parameters, fit.penalties).diagonal[own]
    slope = sample.llf_and_gradient(parameters)[1][own] - penalty * parameters.fixed
    precision = sample.fixed_information(parameters).matrix + np.diag(penalty)
    return parameters.fixed + inverse(precision) @ slope


def _headlines(design: Design, model: CurveModel, fixed: Array, r: int) -> tuple[Array, Array]:
    """Response r's mean averaged over the rows, and its coefficients; then their derivatives."""
    structure, scaling, seen = model.structure, model.response_scaling, design.rows
    rows = np.zeros((1 + model.listed.sum(), structure.n_fixed))
    for block, own in zip(structure.blocks, structure.block_rows, strict=True):
        if block.response == r:
            times = np.quantile(seen.domains[:, block.domain], (np.arange(500) + 0.5) / 500)
            rows[0, own] = block.basis(times).mean(axis=0)
    standard = model.standard_covariates(seen.covariates, seen.domains)
    rows[0, structure.covariate_rows[r]] = standard.mean(axis=0)
    rows[1:, structure.covariate_rows[r]] = model.covariate_scaling.matrix[model.listed]
    rows *= scaling.scales[r]
    return rows @ fixed + scaling.centres[r] * (np.arange(len(rows)) == 0), rows
