"""A path of ever larger models, as flars and the group lasso hand it to their results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError
from pfda_py.scalar.candidates import Candidates
from pfda_py.scalar.canonical import log_likelihood
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.regression import regress


@dataclass(frozen=True)
class SelectionPath:
    """Arrays with a row a step, over the terms that ever entered and their columns.

    Attributes
    ----------
    names : those terms, in order of first entry.
    active : (steps, names), which are in the model.
    coefficients, penalties : (steps, columns). The quadratic penalty of a step is
        ``sum(penalties * coefficients**2)``, beside the residual sum of squares.
    gram : (columns, columns), the cross-products of the model matrix.
    rss, edf : the residual sum of squares, and the degrees of freedom with the intercept's.
    table : the driver's own columns of ``fit.path``. Those in `criteria` can be plotted.
    step, rule : the step that was chosen, and the name of what chose it.
    mixed : the terms of that step refitted beside a random effect, if the formula has one.
    n_candidates : the number of terms that could have entered.
    nobs, lost_subjects : the numbers of subjects fitted, and dropped for missing values.
    null_deviance : the residual sum of squares of an intercept alone.
    converged, notes : whether the chosen step converged, and remarks for the summary.
    """

    names: tuple[str, ...]
    active: Array
    coefficients: Array
    penalties: Array
    gram: Array
    rss: Array
    edf: Array
    table: dict[str, Array]
    criteria: tuple[str, ...]
    step: int
    rule: str
    n_candidates: int
    nobs: int
    null_deviance: float
    converged: bool
    lost_subjects: int
    notes: tuple[str, ...]
    mixed: LinearEstimate | None = None

    def effective(self, model: ScalarModel) -> Array:
        """`active`, without the terms that have entered but not yet moved from zero."""
        coefficients = self.coefficients.copy()
        if self.mixed is not None:
            coefficients[self.step] = self.mixed.coefficients
        moved = [coefficients[:, model.term_columns[name]].any(axis=1) for name in self.names]
        return self.active & np.reshape(moved, self.active.shape[::-1]).T.astype(bool)

    def selected(self, model: ScalarModel) -> list[str]:
        """The terms in the model at `step`, in order of their latest entry."""
        ages = np.cumprod(self.active[self.step :: -1], axis=0).sum(axis=0)
        effective = self.effective(model)[self.step]
        return [self.names[j] for j in np.argsort(-ages, kind="stable") if effective[j]]

    def estimate(self, model: ScalarModel) -> LinearEstimate:
        """The fit at `step`, with the covariance of a penalised regression on its terms alone."""
        if self.mixed is not None:
            return self.mixed
        own = np.ix_(*[model.places(self.selected(model))] * 2)
        rss, edf = float(self.rss[self.step]), float(self.edf[self.step])
        scale = rss / (self.nobs - edf) if self.nobs - edf > 1e-6 else np.nan
        precision = (self.gram + np.diag(self.penalties[self.step]))[own]
        sizes = np.sqrt(np.outer(*[precision.diagonal() + 1e-150] * 2))
        covariance = np.zeros_like(self.gram)
        covariance[own] = scale * np.linalg.pinv(precision / sizes, 1e-13, hermitian=True) / sizes
        return LinearEstimate(
            coefficients=self.coefficients[self.step],
            covariance=covariance,
            scale=scale,
            llf=float(log_likelihood(self.rss, self.nobs)[self.step]),
            deviance=rss,
            null_deviance=self.null_deviance,
            edf=edf,
            nobs=self.nobs,
            converged=self.converged,
            lost_subjects=self.lost_subjects,
            notes=self.notes,
        )


def mix_step(model: ScalarModel, path: SelectionPath, fitted: Fitted) -> SelectionPath:
    """Refit the terms selected at the path's step beside the random effect, if there is one."""
    if model.encoding.gp_by is None:
        return path
    own = model.places(replace(path, mixed=None).selected(model))
    mixed = regress(fitted, own, path.penalties[path.step, own], path.lost_subjects, path.notes)
    return replace(path, mixed=mixed)


def assemble(
    design: ScalarDesign,
    candidates: Candidates,
    coefficients: Array,
    penalties: Array,
    edf: Array,
    *,
    table: dict[str, Array],
    criteria: tuple[str, ...],
    step: int,
    rule: str,
    advice: str,
    active: Array | None = None,
    order: Sequence[int] | None = None,
    converged: bool = True,
    notes: Sequence[str] = (),
) -> tuple[ScalarModel, SelectionPath, Fitted]:
    """The arguments of `SelectionResults`, from a path over the standard columns.

    `coefficients` and `penalties` are (steps, standard columns), for the centred response in its
    own units, and `edf` counts the intercept. `active` (steps, candidates) is by default where
    coefficients are not 0, and the `order` of entry is by default read from that. `advice` says
    what to do if the step has too many terms.
    """
    y = design.cases.response
    assert y is not None
    if len(y) - edf[step] <= 1e-6:
        raise DataError(
            f"{len(y)} subjects are too few for the terms chosen by {rule}, which leave no "
            f"residual degree of freedom. {advice}."
        )
    if active is None:
        active = np.column_stack([coefficients[:, own].any(axis=1) for own in candidates.columns])
    if order is None:
        order = [j for j in np.argsort(active.argmax(axis=0), kind="stable") if active[:, j].any()]
    names = tuple(candidates.members[j].name for j in order)
    model, places = candidates.model.restricted(names)
    matrix = candidates.matrix[:, places]
    coefficients = candidates.to_model(coefficients)[:, places]
    coefficients[:, 0] = y.mean()
    path = SelectionPath(
        names=names,
        active=active[:, order],
        coefficients=coefficients,
        penalties=candidates.penalties_to_model(penalties)[:, places],
        gram=matrix.T @ matrix,
        rss=np.sum((y - coefficients @ matrix.T) ** 2, axis=1),
        edf=edf,
        table=table,
        criteria=criteria,
        step=step,
        rule=rule,
        n_candidates=len(candidates.members),
        nobs=len(y),
        null_deviance=float(len(y) * y.var()),
        converged=converged,
        lost_subjects=design.lost_subjects,
        notes=(*candidates.notes, *notes),
    )
    fitted = Fitted.of(design.cases, matrix)
    return model, mix_step(model, path, fitted), fitted
