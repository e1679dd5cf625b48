"""Other ways than expectation propagation to finish the fit of a family."""

from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.stochastic import Schedule, approximate
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import Request


def refine(sample: Sample, request: Request, fit: Fit) -> Fit:
    """Go on by stochastic approximation if the controls ask for it, or by exact quadrature.

    That is for one score under a zero penalty, which asks for plain maximum likelihood.
    """
    control, structure = request.control, sample.structure
    if not (structure.discrete.any() and control.changed(*STOCHASTIC)):
        plain = not fit.penalties[:, int(not request.is_classic) :].any()
        if not (plain and fit.parameters.k == (1,) and structure.discrete.tolist() == [True]):
            return fit
        sample.integrate_exactly()
        return fit_marginal(sample, fit.parameters, fit.penalties, request.settings)
    burnin = 100 if control.binary_burnin is None else control.binary_burnin
    schedule = Schedule(control.binary_k0 or 100, control.binary_kr or 10, burnin)
    classic = request.method == "classic"
    return approximate(sample, fit, classic, schedule, request.settings, control.seed or 0)
