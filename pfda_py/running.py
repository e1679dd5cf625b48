"""Long work: a progress bar, and parallel maps."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

from pfda_py.errors import check_choice

Item = TypeVar("Item")
Result = TypeVar("Result")

_DELAY = 2.0


class Progress:
    """A counter that shows a bar at once (True), never (False) or after two seconds (None)."""

    def __init__(self, show: bool | None, label: str, total: int | None = None) -> None:
        check_choice("progress", show, (None, True, False))
        self._due = time.monotonic() + {None: _DELAY, True: -1.0, False: float("inf")}[show]
        self._label, self._total, self._count = label, total, 0
        self._bar: Any = None

    def __call__(self) -> None:
        self._count += 1
        if self._bar is not None:
            self._bar.update()
        elif time.monotonic() > self._due and sys.stderr is not None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._count,
                unit=" steps",
                leave=False,
                mininterval=0.2 if sys.stderr.isatty() else 5.0,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __reduce__(self) -> tuple[type, tuple[bool, str]]:
        # A copy sent to a worker stays silent.
        return Progress, (False, self._label)


def parallel_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int, *, threads: bool = False
) -> Iterator[Result]:
    """Apply `function` to each item, in order, through joblib unless `n_jobs` is 1."""
    if n_jobs == 1:
        yield from map(function, items)
        return
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    options = {"backend": "threading", "prefer": "threads"} if threads else {}
    # The multiprocessing backend can neither yield results as they come nor send a closure.
    if not threads and not get_active_backend()[0].supports_return_generator:
        options = {"backend": "loky"}
    run = Parallel(n_jobs=n_jobs, return_as="generator", **options)
    yield from run(delayed(function)(item) for item in items)
