"""The formula language: formulaic's, with the operators ``%&%`` and ``%|%``."""

from pfda_py.formula.expression import Expression, Term
from pfda_py.formula.model import ModelFormula, parse_formula
from pfda_py.formula.scalar_terms import Block, Curve, Dot, Process

__all__ = [
    "Block",
    "Curve",
    "Dot",
    "Expression",
    "ModelFormula",
    "Process",
    "Term",
    "parse_formula",
]
