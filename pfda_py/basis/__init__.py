"""Bases of functions on an interval, and penalised least squares."""

from pfda_py.basis.base import Basis, TransformedBasis
from pfda_py.basis.bspline import BSplineBasis
from pfda_py.basis.fourier import FourierBasis
from pfda_py.basis.gaussian import GaussianBasis
from pfda_py.basis.smoothing import SmoothCurve, penalized_least_squares

__all__ = [
    "BSplineBasis",
    "Basis",
    "FourierBasis",
    "GaussianBasis",
    "SmoothCurve",
    "TransformedBasis",
    "penalized_least_squares",
]
