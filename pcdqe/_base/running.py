"""Long work: on several cores with its results in order, and with a bar while the user waits."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba
from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")
DELAY_S = 2.0


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a file or a pipe."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


def progress(total: int, description: str, unit: str) -> Any:
    """A bar that appears after two seconds, if someone watches. It is plain text, so a notebook needs no widget."""
    options: dict[str, Any] = {"unit_scale": True, "delay": DELAY_S, "leave": False, "disable": not is_watched()}
    return tqdm(total=total, desc=description, unit=f" {unit}", **options)


def in_order(pool: Executor, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Generator[R, None, None]:
    """Yield ``function(item)`` in order, with at most ``ahead`` calls submitted. Leaving early cancels the rest."""
    futures: deque[Future[R]] = deque()
    try:
        for item in items:
            futures.append(pool.submit(function, item))
            if len(futures) >= ahead:
                yield futures[0].result()
                futures.popleft()
        while futures:
            yield futures[0].result()
            futures.popleft()
    finally:
        for future in futures:
            future.cancel()


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
    """Yield ``function(item)`` in order, computed on numba's number of threads. Ctrl-C stops it between items."""
    if (threads := numba.get_num_threads()) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from in_order(pool, function, items, ahead=4 * threads)
