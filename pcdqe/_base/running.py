"""Long work: on several cores with its results in order, and with a bar while the user waits."""

import contextlib
import functools
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")
DELAY_S = 2.0

_libraries, _lock = functools.cache(ThreadpoolController), threading.Lock()
_limits: list[Any] = []  # one for each pool that is at work. The first knows the user's own setting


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


@contextlib.contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    """Threads of BLAS's own would compete with ours, and spin while they wait. That doubles a scan's time."""
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if first := _limits.pop():
                first.restore_original_limits()


def in_threads(function: Callable[[T], R], items: Iterable[T]) -> Generator[R, None, None]:
    """Yield ``function(item)`` in order, computed on numba's number of threads. Ctrl-C stops it between items."""
    threads = numba.get_num_threads()
    with _blas_on_one_thread(), ThreadPoolExecutor(threads) as pool:  # with one thread too, so that sums round alike
        yield from map(function, items) if threads == 1 else in_order(pool, function, items, ahead=4 * threads)
