"""Quasi-Newton steps up the penalised log likelihood, scaled by the Fisher information."""

from collections import deque

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.penalty import Penalty, barrier_gradient, solver
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample

_MEMORY = 12
_LOCAL_STEP = 0.3
# For variances and shapes; with a family, for all parameters, whose curvature changes as fast.
_LONGEST_LOG_STEP = 2.0


class Ascent:
    """The current iterate, and what recent steps have shown of the curvature.

    Fisher scoring alone converges slowly when the model is not quite right. Limited-memory BFGS
    corrects the information with the latest changes of gradient, at one E-step a step.

    What REML adds to the likelihood is nearly linear, so only its slope is kept, as `tilt`.
    """

    def __init__(self, sample: Sample, start: Parameters, minimum_variance: float) -> None:
        self.sample, self.layout = sample, Layout.of(sample.structure, start.k)
        self._bounds = np.outer([-np.inf, np.inf], np.ones(self.layout.size))
        self._bounds[0, self.layout.variances] = np.log(minimum_variance)
        for r, model in sample.structure.errors.items() if sample.structure.is_default else ():
            self._bounds[:, self.layout.shape][:, sample.structure.shape_rows[r]] = model.bounds
        self._history: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
        self.vector = self._feasible(self.layout.pack(start))
        self.parameters = self.layout.unpack(self.vector)
        self.tilt, self._stepped = np.zeros(self.layout.size), False
        self.llf, self.gradient = sample.llf_and_gradient(self.parameters)

    def rescale(self, penalty: Penalty, fisher: Array, information: Information) -> None:
        """Take a new approximation to the curvature."""
        layout, curvature = self.layout, fisher + penalty.hessian(self.parameters)
        # The information vanishes with a component; this part of the Hessian does not.
        (rows, columns), levels = layout.entries, layout.levels
        for level in range(layout.structure.n_levels):
            own = information.of_level(level)
            values, vectors = np.linalg.eigh(own.precision - own.outer)
            excess = vectors * np.maximum(values, 0.0) @ vectors.T
            same = (columns[:, None] == columns) & (levels == level)
            curvature[layout.loadings, layout.loadings] += excess[np.ix_(rows, rows)] * same
        # Nor does it for a process's share near 0 or 1, whose logit then curves as much as it
        # slopes.
        for r in layout.structure.processes:
            share = layout.shape.start + layout.structure.shape_rows[r].start
            curvature[share, share] += abs(self.gradient[share] + self.tilt[share])
        slope = self.gradient + self.tilt - penalty.gradient(self.vector, self.parameters)
        low, high = self._bounds
        self._held = np.where(slope < 0, self.vector <= low + 1e-9, self.vector >= high - 1e-9)
        curvature[self._held, self._held] = 1e30
        self._scaled = solver(curvature)

    def follow_tilt(self, tilt: Array) -> None:
        """Take the tilt at the end of a step, and count its change as curvature."""
        if self._stepped and self._history:
            step, of_llf, of_barrier = self._history.pop()
            self._history.append((step, of_llf + self.tilt - tilt, of_barrier))
        self.tilt, self._stepped = tilt, False

    def forget(self) -> None:
        self._history.clear()

    def direction(self, penalty: Penalty) -> tuple[Array, float]:
        """The next step, and twice the gain that it promises."""
        slope = (
            self.gradient + self.tilt - penalty.gradient(self.vector, self.parameters)
        ) * ~self._held
        pairs = [
            (step, of_llf + penalty.diagonal * step + penalty.barrier * of_barrier)
            for step, of_llf, of_barrier in self._history
        ]
        usable = [(s, y * ~self._held, s @ y) for s, y in pairs if s @ y > 1e-14]
        remainder, weights = slope.copy(), []
        for step, change, curvature in reversed(usable):
            weights.append(step @ remainder / curvature)
            remainder -= weights[-1] * change
        direction = self._scaled(remainder)
        for (step, change, curvature), weight in zip(usable, reversed(weights), strict=True):
            direction += step * (weight - change @ direction / curvature)
        return direction * ~self._held, float(slope @ direction)

    def advance(self, penalty: Penalty, direction: Array, promise: float) -> bool:
        """Search along `direction`. False means that the curvature should be taken afresh."""
        layout = self.layout
        height = self.llf - penalty.value(self.vector, self.parameters)
        logs = direction[layout.variances.start * layout.structure.gaussian.all() :]
        length = _LONGEST_LOG_STEP / np.abs(logs).max(initial=_LONGEST_LOG_STEP)
        for _ in range(30):
            vector = self._feasible(self.vector + length * direction)
            parameters = layout.unpack(vector)
            if self._is_singular(parameters):
                length /= 2
                continue
            with np.errstate(all="ignore"):
                llf, slope = self.sample.llf_and_gradient(parameters)
            if not np.isfinite(llf):
                length /= 10
                continue
            gain = (
                llf
                - penalty.value(vector, parameters)
                - height
                + self.tilt @ (vector - self.vector)
            )
            if gain >= 1e-4 * length * promise - self.sample.rounding(parameters):
                return self._accept(vector, parameters, llf, slope) and length > 0.1
            shorter = length * promise / (2 * (length * promise - gain))
            length *= np.clip(np.nan_to_num(shorter), 0.1, 0.5)
        self._history.clear()
        return False

    def _is_singular(self, parameters: Parameters) -> bool:
        """Whether the scores are collinear, or the errors are lost in rounding beside them."""
        if len(self.layout.pairs[0]) and np.linalg.eigvalsh(parameters.correlation).min() < 1e-10:
            return True
        largest = np.square(parameters.loadings).max(initial=0.0)
        return bool(largest * np.finfo(float).eps > parameters.variances.min())

    def _accept(self, vector: Array, parameters: Parameters, llf: float, slope: Array) -> bool:
        step = vector - self.vector
        before, after = (
            barrier_gradient(self.layout, each) for each in (self.parameters, parameters)
        )
        self._history.append((step, self.gradient - slope, after - before))
        self.vector, self.parameters, self.llf, self.gradient = vector, parameters, llf, slope
        self._stepped = True
        # The default's information costs several steps, so it is kept even after a long one.
        local = self.layout.structure.is_restricted or bool(np.linalg.norm(step) < _LOCAL_STEP)
        if not local:
            self._history.clear()
        return local

    def _feasible(self, vector: Array) -> Array:
        return vector.clip(*self._bounds)
