"""Building a dask graph task by task, where the order of work decides the memory needed.

This is the only file that uses dask's classes of tasks. The others take them from here.
"""

import functools
import itertools
import math
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import dask.array as da
import dask.base
import dask.local
import dask.threaded
import numpy as np
from dask._task_spec import GraphNode, convert_legacy_graph
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.typing import Key
from numpy.typing import DTypeLike

__all__ = ["List", "TaskRef"]
K = TypeVar("K")
F = TypeVar("F", bound=Callable[..., Any])
Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]
#: The arguments of the task for each index.
Arguments = dict[Index, tuple[object, ...]]
#: For a block's index, the task that must be done before the block is loaded.
Gate = Callable[[Index], object]

#: A task with more dependents than this is a reduction or the like, and is shared, not repeated.
_SHARED = 16
#: The modules whose functions read, cut, join, convert or do arithmetic. Done again, such a task
#: gives the same. Any other, such as a user's function, may draw random numbers or count its calls.
_PLAIN_MODULES = {"_operator", "numpy", "dask._task_spec", "dask.array.core", "dask.array.chunk"}
_PLAIN_MODULES |= {"dask.utils", "xda.files"}
_FILE_READERS: set[Callable[..., Any]] = set()


def reads_files(function: F) -> F:
    """Mark a function that only reads xda's own files, so that a task may call it again."""
    _FILE_READERS.add(function)
    return function


def scheduler() -> object:
    """The function that dask is set to compute with, or None for its default threads."""
    return dask.base.get_scheduler()


def runs_here() -> bool:
    """Whether dask is set to run its tasks in this process."""
    return scheduler() in (None, dask.threaded.get, dask.local.get_sync)


def block_indices(chunks: Chunks) -> Iterator[Index]:
    """The index of every block."""
    return itertools.product(*(range(len(sizes)) for sizes in chunks))


def block_slices(chunks: Chunks) -> list[list[slice]]:
    """The extent of each block along each axis."""
    edges = ([0, *itertools.accumulate(sizes)] for sizes in chunks)
    return [[slice(*pair) for pair in itertools.pairwise(axis)] for axis in edges]


def block_regions(chunks: Chunks) -> dict[Index, tuple[slice, ...]]:
    """The extent of every block."""
    return dict(zip(block_indices(chunks), itertools.product(*block_slices(chunks)), strict=True))


def joined(chunks: Chunks, axes: Sequence[int], most: int) -> Chunks:
    """`chunks` with neighbours joined along some axes, the last first, up to `most` elements."""
    found = list(chunks)
    for axis in reversed(axes):
        step, sizes = max(1, most // max(math.prod(map(max, found)), 1)), found[axis]
        found[axis] = tuple(sum(sizes[i : i + step]) for i in range(0, len(sizes), step))
    return tuple(found)


def _after(value: object, *_: object) -> object:
    return value


def _is_plain(part: object) -> bool:
    """Whether a task, or one of its arguments, calls nothing that could give another result."""
    if isinstance(part, Task):
        return all(map(_is_plain, (part.func, *part.args, *part.kwargs.values())))
    if isinstance(part, DataNode):
        return _is_plain(part.value)
    if isinstance(part, functools.partial):
        return all(map(_is_plain, (part.func, *part.args, *part.keywords.values())))
    if isinstance(part, list | tuple | dict):
        return all(map(_is_plain, part.values() if isinstance(part, dict) else part))
    if isinstance(part, np.ufunc):
        return getattr(np, part.__name__, None) is part
    if isinstance(part, GraphNode) or not callable(part) or part in (_after, list, tuple, dict):
        return True
    module = getattr(part, "__module__", None)
    return module in _PLAIN_MODULES and not isinstance(part, np.vectorize)


def _reads_files(task: GraphNode) -> bool:
    return isinstance(task, Task) and any(task.func is reader for reader in _FILE_READERS)


def _as_dict(keys: list[Hashable], values: list[object]) -> dict[Hashable, object]:
    return dict(zip(keys, values, strict=True))


class Graph:
    """A dask graph under construction: tasks that share one token, and the arrays they read."""

    def __init__(self) -> None:
        self._token, self._count = uuid.uuid4().hex, itertools.count()
        self._layers: dict[str, dict[Key, GraphNode]] = {}
        self._dependencies: dict[str, set[str]] = {}

    def name(self, label: str) -> str:
        """A new name for a layer. Dashboards show the label."""
        return f"xda-{label}-{self._token}{next(self._count):x}"

    def add(self, name: str, tasks: Sequence[GraphNode]) -> None:
        """Add a layer. What its tasks refer to must be in the graph already."""
        used = {k[0] if isinstance(k, tuple) else k for task in tasks for k in task.dependencies}
        known = used & self._layers.keys()
        self._layers[name] = {task.key: task for task in tasks}
        # A key is usually named after its layer. If one is not, any layer may hold it.
        self._dependencies[name] = known if used - {name} <= known else set(self._layers) - {name}

    def constant(self, label: str, value: object) -> TaskRef:
        """Add an object that many tasks use, so that it is stored once."""
        name = self.name(label)
        self.add(name, [DataNode(name, value)])
        return TaskRef(name)

    def call(self, label: str, function: Callable[..., object], *arguments: object) -> TaskRef:
        """Add one task that calls `function`."""
        name = self.name(label)
        self.add(name, [Task(name, function, *arguments)])
        return TaskRef(name)

    def map(
        self,
        label: str,
        function: Callable[..., object],
        arguments: Mapping[Index, Sequence[object]],
    ) -> dict[Index, TaskRef]:
        """Add a task that calls `function` for each index of `arguments`."""
        name = self.name(label)
        self.add(name, [Task((name, *index), function, *args) for index, args in arguments.items()])
        return {index: TaskRef((name, *index)) for index in arguments}

    def inline(
        self,
        label: str,
        function: Callable[..., object],
        arguments: Mapping[Index, Sequence[object]],
    ) -> dict[Index, Task]:
        """Make a call for each index, to run within the task that takes it as an argument."""
        return {index: Task(label, function, *args) for index, args in arguments.items()}

    def mapping(self, label: str, tasks: Mapping[K, TaskRef]) -> TaskRef:
        """A task whose result is a dict of the results of `tasks`."""
        return self.call(label, _as_dict, list(tasks), List(*tasks.values()))

    def barrier(self, tasks: Sequence[TaskRef], result: TaskRef | None = None) -> TaskRef:
        """A task that is done when all of `tasks` are. It hands on another's `result`, if any."""
        return self.call("barrier", _after, result, List(*tasks))

    def in_order(self, source: TaskRef, indices: Sequence[Index]) -> dict[Index, TaskRef]:
        """A task for each index that hands on `source`, so that their users begin in that order.

        dask's threads take the task that was ready last. So these are a chain from the last index
        to the first, which dask runs through at once, since it is the longest path.
        """
        name, links = self.name("in-order"), dict[Index, Task]()
        for index in reversed(indices):
            links[index] = Task((name, *index), _after, source)
            source = links[index].ref()
        self.add(name, list(links.values()))
        return {index: links[index].ref() for index in indices}

    def blocks(self, array: da.Array) -> Callable[[Index], TaskRef]:
        """Make an array's blocks available to tasks."""
        graph = array.dask
        self._layers.update(graph.layers)
        self._dependencies.update(graph.dependencies)
        return lambda index: TaskRef((array.name, *index))

    def whole(self, array: da.Array) -> TaskRef:
        """The task that gives a whole array as one block."""
        return self.blocks(array.rechunk(-1))((0,) * array.ndim)

    def array(self, blocks: dict[Index, TaskRef], chunks: Chunks, dtype: DTypeLike) -> da.Array:
        """The dask array whose blocks are the result of `map`."""
        name = next(iter(blocks.values())).key[0]  # type: ignore[index]
        graph = HighLevelGraph(dict(self._layers), dict(self._dependencies))
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def compute(self, task: TaskRef) -> Any:
        """The result of one task, from whichever scheduler is in use."""
        graph = HighLevelGraph(dict(self._layers), dict(self._dependencies))
        layer = task.key[0] if isinstance(task.key, tuple) else task.key
        return Delayed(task.key, graph, layer=layer).compute()

    def gather(self, tasks: Iterable[TaskRef]) -> list[Any]:
        """Compute several tasks, whose results must be small."""
        found: list[Any] = self.compute(self.call("results", list, List(*tasks)))
        return found

    def can_reload(self, array: da.Array) -> bool:
        """Whether an array comes straight from files or memory, and so can be read again."""
        tasks = convert_legacy_graph(dict(array.__dask_graph__()))
        pending: list[Key] = [(array.name, *index) for index in block_indices(array.chunks)]
        seen = set(pending)
        while pending:
            if (task := tasks.get(pending.pop())) is None or _reads_files(task):
                continue
            if not _is_plain(task):
                return False
            pending += task.dependencies - seen
            seen |= task.dependencies
        return True

    def reload(self, array: da.Array, gate: Gate | None) -> da.Array:
        """Copy an array that `can_reload`, with new tasks that wait until their gates are open.

        dask keeps a block until all its users are done, and loads it as early as it can. So an
        array that two stages share would be held whole. `dask.graph_manipulation.bind` is meant
        for this, but has one gate for all blocks, and does not rename the inputs of `Task`s.
        """
        self.blocks(array)
        tasks = convert_legacy_graph(dict(array.__dask_graph__()))
        users = Counter(key for task in tasks.values() for key in task.dependencies)
        name, steps = self.name("reload"), self.name("reload-step")
        renamed: dict[Key, Key] = {}
        copies = []

        def repeatable(key: Key) -> bool:
            return type(tasks.get(key)) in (Task, Alias) and users[key] <= _SHARED

        for index in block_indices(array.chunks):
            last, waits = (array.name, *index), [gate(index)] if gate else []
            pending, found = [last], []
            while pending:
                if (key := pending.pop()) not in renamed and repeatable(key):
                    renamed[key] = (steps, len(renamed))
                    found.append(key)
                    pending.extend(() if _reads_files(tasks[key]) else tasks[key].dependencies)
            for key in found:
                inputs = {old: renamed[old] for old in tasks[key].dependencies if old in renamed}
                copy = tasks[key].substitute(inputs, key=renamed[key])
                copies.append(copy if inputs else Task(renamed[key], _after, copy, *waits))
            source = TaskRef(renamed.get(last, last))
            copies.append(Task((name, *index), _after, source, *([] if found else waits)))
        self.add(name, copies)
        blocks = {index: TaskRef((name, *index)) for index in block_indices(array.chunks)}
        return self.array(blocks, array.chunks, array.dtype)
