"""The worker threads that the solvers and rollouts share."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from markov.errors import InputError
from policies.stage.program.clock import check_deadline

Item = TypeVar("Item")
Result = TypeVar("Result")

# One pool serves the process, since starting threads for every batch would cost more than small batches do. Its size is
# only a ceiling: threads start on demand.
_POOL = ThreadPoolExecutor(max_workers=64, thread_name_prefix="adp")
# Marks a thread that is already working for `thread_map`, so that nested calls run in place.
_local = threading.local()


def n_threads() -> int:
    """`ADP_THREADS` if set, else the cores that this process may use. Results never depend on it."""
    if getattr(_local, "is_busy", False):
        return 1
    setting = os.environ.get("ADP_THREADS")
    if setting is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"ADP_THREADS must be a whole number of at least 1, not {setting!r}")
    return int(setting)


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order, with the calling thread taking its share. All keep to its deadline."""
    count = min(n_threads(), len(items)) if len(items) > 1 else 1

    def in_time(item: Item) -> Result:
        check_deadline()
        return function(item)

    if count == 1:
        return [in_time(item) for item in items]
    results: dict[int, Result] = {}
    waiting = iter(range(len(items)))

    def work() -> None:
        _local.is_busy = True
        try:
            for index in waiting:
                results[index] = in_time(items[index])
        finally:
            # After an error or Ctrl-C, leave the other threads nothing to start.
            list(waiting)
            _local.is_busy = False

    helpers = [_POOL.submit(contextvars.copy_context().run, work) for _ in range(count - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(items))]
