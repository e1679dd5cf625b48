"""statsmodels' order of arguments, where it differs from that of a released method."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def cov_type_first(method: Method) -> Method:
    """Read a first argument of text as `cov_type`, if it is "cluster" or `groups` is named."""

    @wraps(method)
    def either(self: Any, *given: Any, **named: Any) -> Any:
        if given and isinstance(given[0], str) and (given[0] == "cluster" or "groups" in named):
            return method(self, *given[1:], cov_type=given[0], **named)
        return method(self, *given, **named)

    return cast(Method, either)
