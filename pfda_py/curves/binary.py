"""What a binary response adds to a driver: another way to fit."""

from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.stochastic import Schedule, approximate
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import Request


def refine(sample: Sample, request: Request, fit: Fit) -> Fit:
    """Go on by stochastic approximation if the controls ask for it."""
    control = request.control
    if not (sample.structure.discrete.any() and control.changed(*STOCHASTIC)):
        return fit
    burnin = 100 if control.binary_burnin is None else control.binary_burnin
    schedule = Schedule(control.binary_k0 or 100, control.binary_kr or 10, burnin)
    classic = request.method == "classic"
    return approximate(sample, fit, classic, schedule, request.settings, control.seed or 0)
