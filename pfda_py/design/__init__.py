"""The input layer: from a formula and the caller's data to checked arrays."""

from pfda_py.design.columns.axis import Axis
from pfda_py.design.curves.build import Design, build_design
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.design.drivers import DRIVERS, SCALAR_DRIVERS
from pfda_py.design.scalar.build import ScalarDesign, build_scalar_design
from pfda_py.design.scalar.encoding import Cases, ScalarEncoding
from pfda_py.design.scalar.predictors import CurveValues

__all__ = [
    "DRIVERS",
    "SCALAR_DRIVERS",
    "Axis",
    "Cases",
    "CurveValues",
    "Design",
    "Encoding",
    "Rows",
    "ScalarDesign",
    "ScalarEncoding",
    "build_design",
    "build_scalar_design",
]
