"""Work that would freeze the window: on a thread, with a progress bar and a button to cancel."""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QWidget

from whe_dask.runtime import Cancelled, Progress, obey

_POLL_MILLISECONDS = 20


class Background(QWidget):
    """Runs one function at a time; starting another cancels the one before. It is hidden while it is idle."""

    def __init__(self, failed: Callable[[Exception], None], cancelled: Callable[[], None]) -> None:
        super().__init__()
        self._failed, self._cancelled, self.title = failed, cancelled, ""
        self.bar, self.button, layout = QProgressBar(), QPushButton("Cancel"), QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.bar)
        layout.addWidget(self.button)
        self.button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.button.clicked.connect(self._cancel_by_user)
        self._stop: threading.Event | None = None
        self._threads: list[threading.Thread] = []
        # What the threads want done on Qt's own, each with the event that cancels it.
        self._calls: SimpleQueue[tuple[threading.Event, Callable[[], None]]] = SimpleQueue()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        self.hide()

    @property
    def is_busy(self) -> bool:
        return self._stop is not None

    def start(self, title: str, work: Callable[[Progress], Any], done: Callable[[Any], None]) -> None:
        """`done` gets the result of `work` on Qt's thread, unless that was cancelled."""
        self.cancel()
        self._stop = stop = threading.Event()
        self.title = title

        def progress(stage: str, steps: int, total: int) -> None:
            if stop.is_set():
                raise Cancelled
            self._calls.put((stop, lambda: self._show(stage, steps, total)))

        def run() -> None:
            obey(stop)
            try:
                outcome, handler = work(progress), done
            except Cancelled:
                return
            except Exception as error:
                outcome, handler = error, self._failed
            self._calls.put((stop, lambda: self._end(handler, outcome)))

        self._show(title, 0, 1)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), threading.Thread(target=run, daemon=True)]
        self._threads[-1].start()
        self._timer.start(_POLL_MILLISECONDS)
        self.show()

    def cancel(self) -> None:
        if self._stop:
            self._stop.set()
        self._stop = None
        self._timer.stop()
        self.hide()

    def wait(self) -> None:
        """Cancel, and let the threads tidy up. For the end of the program, when Qt's objects are gone."""
        if self._stop:
            self._stop.set()
        for thread in self._threads:
            thread.join()

    def _cancel_by_user(self) -> None:
        self.cancel()
        self._cancelled()

    def _show(self, stage: str, steps: int, total: int) -> None:
        self.bar.setFormat(f"{stage} %p%")
        self.bar.setRange(0, max(total, 1))
        self.bar.setValue(steps)

    def _end(self, handler: Callable[[Any], None], outcome: Any) -> None:
        self.cancel()
        try:
            handler(outcome)
        except Exception as error:
            self._failed(error)

    def _poll(self) -> None:
        while not self._calls.empty():
            stop, call = self._calls.get()
            if not stop.is_set():
                call()
