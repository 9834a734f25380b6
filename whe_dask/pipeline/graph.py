"""The Dask graph of one stage."""

import uuid
from collections.abc import Callable
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef


class Graph:
    """Tasks that all take `shared` as their first argument. It is one node, so it travels to a worker once."""

    def __init__(self, stage: str, shared: Any) -> None:
        self.stage = stage
        self._token = uuid.uuid4().hex
        self.shared_key = f"job-{self._token}"
        self.tasks: dict[Any, Any] = {self.shared_key: DataNode(self.shared_key, shared)}
        self.keys: list[Any] = []

    @property
    def steps(self) -> int:
        return len(self.tasks) - 1

    def add(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Add a task whose result is wanted."""
        self.keys.append(self.add_step(function, *arguments).key)

    def add_step(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a task whose result is an argument of another."""
        key = (f"{function.__name__}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, function, TaskRef(self.shared_key), *arguments)
        return TaskRef(key)
