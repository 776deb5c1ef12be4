"""Running tasks in this process or on dask.distributed, with the same results."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from markov.errors import InputError
from policies.stage import linear
from policies.stage.library.warm_starts import Memory, solve_in_runs, solve_run
from policies.stage.program.scaled import Program
from policies.stage.queries.answers import Answers, PlaneTable, Queries
from policies.work.progress import report

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """`client` itself, or a connection for the while if it is a scheduler's address."""
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask; install it with `pip install 'jax-adp[cluster]'`") from None
    try:
        connection = Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler {client!r} ({error}); expected tcp://HOST:PORT") from None
    with connection:
        yield connection


class _Parcel:
    """Keeps Dask from looking inside an argument, where it would take tuples for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _share(client: Any, content: Any) -> Any:
    # Unlike scattered data, a task's result is made again if its worker dies.
    return client.submit(copy.copy, _Parcel(content), pure=False)


def _run(function: Callable, shared: _Parcel, task: _Parcel) -> _Parcel:
    return _Parcel(function(shared.content, task.content))


def completed_tasks(
    function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task], client: Any
) -> Iterator[tuple[int, Result]]:
    """Each task's index and `function(shared, task)`, as they finish. `shared` is sent to a worker once."""
    if client is None:
        yield from ((index, function(shared, task)) for index, task in enumerate(tasks))
        return
    with connected(client) as connection:
        from distributed import as_completed

        parcel = _share(connection, shared)
        futures = {
            connection.submit(_run, function, parcel, _Parcel(task), pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in as_completed(futures, loop=connection.loop):
            yield futures.pop(future), future.result().content


def map_tasks(
    function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task], client: Any, title: str
) -> list[Result]:
    """`completed_tasks`, in order."""
    results: dict[int, Result] = {}
    for index, result in completed_tasks(function, shared, tasks, client):
        results[index] = result
        report(title, len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]


def remote_solver(client: Any, program: Program, backend: str) -> Callable[[PlaneTable, Queries, Memory], Answers]:
    """`linear.solve_planes` on workers. A batch is split as it is for threads, so the answers are the same."""
    parcel = _share(client, program)

    def remotely(function: Callable, tasks: Sequence[Any]) -> list[Any]:
        futures = [client.submit(_run, function, parcel, _Parcel(task), pure=False) for task in tasks]
        return [result.content for result in client.gather(futures)]

    def solve(table: PlaneTable, queries: Queries, memory: Memory) -> Answers:
        if backend == "highs":
            return solve_in_runs(program, table, queries, memory, functools.partial(remotely, solve_run))
        tasks = []
        for start, stop in itertools.pairwise(linear.cold_starts(queries)):
            node = queries.node[start]
            part = Queries._make(array[start:stop] for array in queries)
            used = slice(table.count[node])
            own = PlaneTable(table.slopes[[node], :, used], table.intercepts[[node], used], table.count[[node]])
            tasks.append((own, part._replace(node=0 * part.node)))
        return Answers._make(map(np.concatenate, zip(*remotely(_by_simplex, tasks))))

    return solve


def _by_simplex(program: Program, task: tuple[PlaneTable, Queries]) -> Answers:
    table, queries = ([np.array(array, order="C") for array in own] for own in task)
    return linear.solve_planes(program, PlaneTable(*table), Queries(*queries), "simplex")
