"""Work on several cores. Compiled code lets other threads run."""

import collections
import contextvars
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxreflect.core import settings

T = TypeVar("T")

_COMPILERS = 4
"""Threads for `to_the_end`, so that a new call need not wait for those that were interrupted."""


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxreflect")


def to_the_end(work: Callable[[], T]) -> T:
    """Do work that may compile with XLA. Ctrl-C ends the wait for it, and an exit waits again.

    If Ctrl-C reaches a thread that is compiling, JAX leaves the compiler running by itself, and
    an exit then crashes under it. Only the main thread gets Ctrl-C, so another does the work.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    own, context = settings.current(), contextvars.copy_context()

    def run() -> T:
        with settings.applied(own):
            return context.run(work)

    return _pool(_COMPILERS, os.getpid()).submit(run).result()


def in_threads(work: Callable[[int], T], count: int, threads: int) -> list[T]:
    """Apply `work` to the numbers below `count`, on this thread and on up to `threads - 1` more."""
    waiting, done = collections.deque(range(count)), {}

    def serve() -> None:
        while True:
            try:
                index = waiting.popleft()
            except IndexError:
                return
            done[index] = work(index)

    try:
        others = range(min(threads, count) - 1)
        futures = [_pool(threads - 1, os.getpid()).submit(serve) for _ in others]
        serve()
        for future in futures:
            if not future.cancel():
                future.result()
    finally:
        waiting.clear()
    return [done[index] for index in range(count)]
