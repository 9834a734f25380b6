"""The Dask graph of one stage."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

# Of equal tasks, Dask begins with the highest key. Files are read and written fastest from their start.
_FIRST_KEY = 99_999_999


@dataclass(frozen=True)
class Step:
    """Stands for the result of a task, as an argument of a later one."""

    number: int


@dataclass
class Graph:
    """Tasks that all take `shared` as their first argument. It is one node, so it travels to a worker once.

    If the graph `is_local`, its tasks use a file that this process has open, and so never run on a cluster.
    If it `isolates` its tasks, which must be independent, one that kills its worker gives a `WorkerDiedError` as its
    result, and the others go on.
    """

    stage: str
    shared: Any
    is_local: bool = False
    isolates: bool = False
    calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = field(default_factory=list)
    # The numbers of the tasks whose results are wanted, and of those that count as progress.
    wanted: list[int] = field(default_factory=list)
    counted: set[int] = field(default_factory=set)

    def add(self, function: Callable[..., Any], *arguments: Any) -> Step:
        """Add a task whose result is wanted."""
        self.wanted.append((step := self.add_step(function, *arguments)).number)
        return step

    def add_step(self, function: Callable[..., Any], *arguments: Any, is_counted: bool = True) -> Step:
        """Add a task whose result is an argument of another."""
        if is_counted:
            self.counted.add(len(self.calls))
        self.calls.append((function, arguments))
        return Step(len(self.calls) - 1)

    def is_counted(self, key: tuple[str, int]) -> bool:
        return _FIRST_KEY - key[1] in self.counted

    def for_dask(self, guard: Callable[..., Any] | None = None) -> tuple[dict[Any, Any], list[Any]]:
        """The tasks, and the keys that are wanted. Each task is called through `guard`, if there is one."""
        from dask.task_spec import DataNode, Task, TaskRef

        token = uuid.uuid4().hex
        shared = f"shared-{token}"
        keys = [
            (f"{function.__name__}-{token}", _FIRST_KEY - number) for number, (function, _) in enumerate(self.calls)
        ]
        tasks: dict[Any, Any] = {shared: DataNode(shared, self.shared)}
        for key, (function, arguments) in zip(keys, self.calls, strict=True):
            given = (TaskRef(keys[each.number]) if isinstance(each, Step) else each for each in arguments)
            tasks[key] = Task(key, partial(guard, function) if guard else function, TaskRef(shared), *given)
        return tasks, [keys[number] for number in self.wanted]
