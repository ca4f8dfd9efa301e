"""Computing one window's graph, on threads or on a cluster. The engine's use of dask's internals is here.

If a release of dask has changed them, ``dask.compute`` does the work, after one warning. That gives the same
results, but sends more to a cluster.
"""

import hashlib
import io
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, Any

import dask
import dask.array
import dask.utils
import numpy as np

from xhydro.engine.store import OWN
from xhydro.errors import StoreError, XhydroWarning

if TYPE_CHECKING:
    from xhydro.engine.store.filesystem import Location

PARCELS = f"{OWN}/parcels"
_MOST_BYTES_IN_GRAPH = 16_384
_SIGNS_OF_CHANGE = (ImportError, AttributeError, TypeError)


@cache
def _warn_once() -> None:
    warnings.warn(
        f"xhydro does not know the internals of dask {dask.__version__}, and uses its public functions. "
        "Results are the same, but runs on a cluster may be slower.",
        XhydroWarning,
        stacklevel=2,
    )


def _client() -> Any:
    """The ``dask.distributed`` client that dask would use, if any."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "nthreads") else None


def thread_count() -> int:
    """How many tasks can run at once. A cluster whose workers are still queued counts as this machine."""
    try:
        from dask.system import CPU_COUNT as cores

        client = _client()
    except _SIGNS_OF_CHANGE:
        _warn_once()
        cores, client = os.cpu_count() or 1, None
    threads = sum(client.nthreads().values()) if client else dask.config.get("num_workers", None)
    return int(threads or cores)


class Scheduler:
    """Runs graphs for one store.

    Arrays that are in memory, such as parameters, would travel to a cluster inside each window's graph.
    They go through the store instead, as parcels, which also outlive a worker.
    """

    def __init__(self, location: "Location") -> None:
        self.location = location
        self.parcels: set[str] = set()

    def compute(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        """The values of small dask arrays, from one pass over their common graph."""
        try:
            run = self._prepared(arrays)
        except _SIGNS_OF_CHANGE:
            _warn_once()
            return list(dask.compute(*arrays))
        return [np.block(_as_lists(nested)) for nested in run()]

    def _prepared(self, arrays: Sequence[Any]) -> Callable[[], Any]:
        """A function that computes the arrays' blocks. Nothing is computed yet."""
        from dask.base import get_scheduler
        from dask.highlevelgraph import HighLevelGraph
        from dask.threaded import get as on_threads

        keys = [array.__dask_keys__() for array in arrays]
        graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        get, client = get_scheduler() or on_threads, _client()
        # Culling here keeps the rest of the forcing's graph at home. Fusing chains would hide the arrays.
        with dask.config.set({"optimization.fuse.active": False} if client else {}):
            tasks = dict(dask.array.optimize(graph, keys))
        if client:
            tasks = _with_arrays_inside(self._without_arrays(tasks))

        def run() -> Any:
            if get is not on_threads or dask.config.get("pool", None):
                return get(tasks, keys)
            # After an error, a pool of our own lets the other writes end before the lock is freed.
            with ThreadPoolExecutor(thread_count()) as pool:
                return get(tasks, keys, pool=pool)

        return run

    def _without_arrays(self, tasks: dict[Any, Any]) -> dict[Any, Any]:
        from dask.task_spec import DataNode, Task

        used = set()
        with self.location.writing():
            for key, task in tasks.items():
                value = task.value if isinstance(task, DataNode) else task
                plain = type(value) is np.ndarray and not value.dtype.hasobject
                if plain and value.nbytes > _MOST_BYTES_IN_GRAPH:
                    buffer = io.BytesIO()
                    np.save(buffer, value)
                    name = f"{PARCELS}/{hashlib.sha256(buffer.getbuffer()).hexdigest()[:32]}"
                    if name not in self.parcels and name not in used:
                        self.location.write(name, buffer.getvalue())
                    used.add(name)
                    tasks[key] = Task(key, _read_parcel, self.location, name)
            for name in self.parcels - used:
                self.location.remove(name)
        self.parcels = used
        return tasks


def _with_arrays_inside(tasks: dict[Any, Any]) -> dict[Any, Any]:
    """The graph with its parcels, small arrays and chunks of state inside the tasks that take them.

    A cluster holds tasks with no inputs back while its workers have others. A task that lacked only such
    an array would wait, and keep its large inputs in memory. With them inside, the tasks that make the
    weather are the ones held back.
    """
    from dask.task_spec import DataNode, Task

    arrays: dict[Any, Any] = {}
    takers = Counter(key for task in tasks.values() if isinstance(task, Task) for key in task.dependencies)
    for key, task in tasks.items():
        if type(value := task.value if isinstance(task, DataNode) else task) is np.ndarray:
            arrays[key] = DataNode(key, value)
        elif isinstance(task, Task) and not task.dependencies:
            is_cheap = task.func is _read_parcel or dask.utils.key_split(key) == "arange"
            if is_cheap or takers[key] == 1:
                arrays[key] = task
    for key, task in tasks.items():
        if isinstance(task, Task) and (inside := task.dependencies & arrays.keys()):
            tasks[key] = task.substitute({name: arrays[name] for name in inside})
    return tasks


def _as_lists(nested: Any) -> Any:
    return [_as_lists(item) for item in nested] if isinstance(nested, list | tuple) else nested


def _read_parcel(location: "Location", name: str) -> np.ndarray:
    location.check_shared()
    content = location.read(name)
    if content is None:
        raise StoreError(f"The store {location} lost {name!r} during the run. Repeat the call to resume.")
    return np.asarray(np.load(io.BytesIO(content)))
