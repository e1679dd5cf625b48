"""Each curve driver says what is special to its model. All else is shared."""

from pfda_py.curves.drivers.additive import Additive
from pfda_py.curves.drivers.base import Driver
from pfda_py.curves.drivers.correlated import Correlated
from pfda_py.curves.drivers.multivariate import Multivariate

_BY_NAME = {
    "single": Driver(),
    "dual": Correlated(),
    "correlated": Correlated(),
    "additive": Additive(),
    "multivariate": Multivariate(),
}


def driver_named(name: str) -> Driver:
    """What follows a dot in the name, as in "single.binary", is the responses' family."""
    return _BY_NAME[name.partition(".")[0]]
