"""The uncertainty of a fit with an extension, and the arguments that cannot go with one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty
from pfda_py.curves.core.fitting.uncertainty import parameter_covariance
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.design import Design
from pfda_py.errors import PfdaError


@dataclass(frozen=True)
class Extended:
    """The whole of a fit with an extension, in white coordinates.

    Attributes
    ----------
    parameters : all of them.
    covariance, robust : theirs under the model, and by the sandwich.
    units : what takes the extension's own to the coefficients that it adds to `params`.
    """

    parameters: Parameters
    covariance: Array
    robust: Array
    units: Array

    @property
    def coefficients(self) -> Array:
        shape = self.parameters.shape
        return self.units @ shape[len(shape) - self.units.shape[1] :]


def for_extension(arguments: Arguments, design: Design, name: str) -> Arguments:
    """The arguments for the curves alone. What is not built beside `name` is refused."""
    control, formula = arguments.control, design.encoding.formula
    for what, asked in {
        "Two levels": formula.n_outer,
        "Two domains": formula.domains[1:],
        "method='classic'": arguments.method == "classic",
        f"errors={arguments.errors!r}": arguments.errors not in (None, "auto", "independent"),
        "penalty_method='CV'": control.penalty_method == "CV",
        "The binary_* controls": control.changed(*STOCHASTIC),
    }.items():
        if asked:
            raise PfdaError(f"{what} cannot be combined with {name}.")
    return replace(arguments, method=arguments.method or "marginal", errors="independent")


def extended(sample: Sample, fit: Fit, units: Array) -> Extended:
    """With the observed information, and the sandwich of the subjects' gradients.

    A component penalty of zero asks for plain maximum likelihood, unless there are weights.
    """
    structure, parameters, n = sample.structure, fit.parameters, sample.n_subjects
    covariance = parameter_covariance(sample, parameters, fit.penalties, False)
    if not np.isfinite(covariance).all():
        raise PfdaError("These data do not determine the model. Lower k, or fit a simpler one.")
    if not fit.penalties[:, 1:].any() and sample.observations.weights.values is None:
        return Extended(parameters, covariance, covariance, units)
    meat = sample.total(partial(_meat, parameters))
    # The penalty counts as a prior, as in the sandwich of the curves alone.
    layout, prior = (
        Layout.of(structure, parameters.k),
        Penalty.at(structure, parameters, fit.penalties).diagonal,
    )
    between = np.zeros(len(meat) - structure.n_fixed - structure.n_shape)
    prior = np.concatenate([prior[layout.fixed], between, prior[layout.shape]])
    return Extended(
        parameters,
        covariance,
        covariance @ (meat * n / (n - 1) + np.diag(prior)) @ covariance,
        units,
    )


def _meat(parameters: Parameters, chunk: Chunk) -> Array:
    gradients = chunk.subjects.weights.times(chunk.by_subject(parameters, 1e-5)[1], 0)
    return gradients.T @ gradients
