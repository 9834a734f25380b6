"""The Dask graph of one stage."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any


@dataclass(frozen=True)
class Step:
    """Stands for the result of a task, as an argument of a later one."""

    number: int


class Graph:
    """Tasks that all take `shared` as their first argument. It is one node, so it travels to a worker once."""

    def __init__(self, stage: str, shared: Any) -> None:
        self.stage, self.shared = stage, shared
        self.calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        self.wanted: list[int] = []

    @property
    def steps(self) -> int:
        return len(self.calls)

    def add(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Add a task whose result is wanted."""
        self.wanted.append(self.add_step(function, *arguments).number)

    def add_step(self, function: Callable[..., Any], *arguments: Any) -> Step:
        """Add a task whose result is an argument of another."""
        self.calls.append((function, arguments))
        return Step(len(self.calls) - 1)

    def for_dask(self, guard: Callable[..., Any] | None = None) -> tuple[dict[Any, Any], list[Any]]:
        """The tasks, and the keys that are wanted. Each task is called through `guard`, if there is one."""
        from dask.task_spec import DataNode, Task, TaskRef

        token = uuid.uuid4().hex
        shared = f"shared-{token}"
        keys = [(f"{function.__name__}-{token}", number) for number, (function, _) in enumerate(self.calls)]
        tasks: dict[Any, Any] = {shared: DataNode(shared, self.shared)}
        for key, (function, arguments) in zip(keys, self.calls, strict=True):
            given = (TaskRef(keys[each.number]) if isinstance(each, Step) else each for each in arguments)
            tasks[key] = Task(key, partial(guard, function) if guard else function, TaskRef(shared), *given)
        return tasks, [keys[number] for number in self.wanted]
