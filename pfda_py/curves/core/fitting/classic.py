"""The classic method: the EM iteration of Redd (2010), run to its fixed point."""

from collections import deque

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import aligned, orthogonal, sizes
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.mstep import maximise, smoother_edf
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample

_MEMORY = 30
_LONGEST_LEAP = 0.5


class Extrapolation:
    """Anderson acceleration: aim at the point where the recent steps say the step vanishes.

    What it has learnt of the iteration stays useful when the penalties change a little.
    """

    def __init__(self) -> None:
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self.resume()

    def resume(self) -> None:
        """Go on from another point, or with other penalties."""
        self._last: tuple[Array, Array] | None = None
        self._shortest = np.inf

    def restart(self) -> None:
        self._changes.clear()
        self.resume()

    def propose(self, point: Array, image: Array) -> Array:
        step = image - point
        if step @ step > 1e3 * self._shortest:
            self.restart()
        if self._last is not None:
            scale = np.linalg.norm(step - self._last[0]) + 1e-300
            self._changes.append(((step - self._last[0]) / scale, (image - self._last[1]) / scale))
        self._last, self._shortest = (step, image), min(self._shortest, step @ step)
        if len(self._changes) < 2:
            return image
        steps, images = np.swapaxes(self._changes, 0, 1)
        # Older steps are trusted less.
        normal = steps @ steps.T + np.diag(1e-6 * 1.5 ** np.arange(len(steps))[::-1])
        leap = -np.linalg.solve(normal, steps @ step) @ images
        # A leap against the step heads for a fixed point that the plain iteration runs from.
        if (step + leap) @ step < 0:
            leap = -leap
        return image + leap * min(1.0, _LONGEST_LEAP / (np.linalg.norm(leap) + 1e-300))


def fit_classic(
    sample: Sample,
    start: Parameters,
    penalties: Array,
    settings: Settings,
    extrapolation: Extrapolation | None = None,
) -> Fit:
    """Iterate from `start` with the given penalties."""
    structure, sample = sample.structure, sample.loosened(settings.tolerance / 100)
    if not penalties[:, 1].any():
        # Only then is the fixed point a maximum, which scoring reaches far sooner than EM.
        fit = fit_marginal(sample, start, penalties, settings)
        parameters = orthogonal(structure, fit.parameters)
        iterations, distance, converged = fit.iterations, fit.distance, fit.converged
    else:
        parameters, iterations, distance = _iterate(
            sample, start, penalties, settings, extrapolation or Extrapolation()
        )
        converged = distance < settings.tolerance
    expected = sample.expect(parameters)
    curve_edf = smoother_edf(structure, parameters, expected, penalties)
    layout = Layout.of(structure, start.k)
    edf = curve_edf.sum() + layout.size - layout.membership.sum()
    return Fit(parameters, penalties, expected.llf, edf, curve_edf, iterations, distance, converged)


def _iterate(
    sample: Sample,
    start: Parameters,
    penalties: Array,
    settings: Settings,
    extrapolation: Extrapolation,
) -> tuple[Parameters, int, float]:
    structure, layout = sample.structure, Layout.of(sample.structure, start.k)
    parameters = orthogonal(structure, start)
    extrapolation.resume()
    distance, recent = np.inf, deque([np.inf] * 3, maxlen=3)
    for iteration in range(1, settings.max_iterations + 1):  # noqa: B007
        settings.tick()
        expected = sample.expect(parameters)
        image = maximise(structure, parameters, expected, penalties, settings.minimum_variance)
        point = layout.pack(parameters)
        target = extrapolation.propose(point, layout.pack(image))
        recent.append(float(np.linalg.norm(target - point)))
        distance = max(recent)
        if distance < settings.tolerance:
            break
        parameters = aligned(orthogonal(structure, layout.unpack(target)), image.loadings)
        if not _plausible(parameters, image):
            parameters = image
            extrapolation.restart()
    return image, iteration, distance


def _plausible(proposal: Parameters, image: Parameters) -> bool:
    """Whether an extrapolated point is a model, with no component collapsed by the leap."""
    room = np.linalg.eigvalsh(proposal.correlation).min()
    return bool(
        room > 0.1 * np.linalg.eigvalsh(image.correlation).min()
        and (sizes(proposal) > 0.3 * sizes(image)).all()
    )
