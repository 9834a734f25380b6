"""The plug-in's reader. napari imports this to ask about every file, so the rest is imported only for ours."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from whe_dask.errors import WheError
from whe_dask.storage import places

if TYPE_CHECKING:
    from whe_dask.formats.series import Series


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    from whe_dask.formats.opening import source_format

    if not isinstance(path, str):
        return None
    try:
        source_format(places.absolute(path))
    except WheError:
        return None
    return read


def read(path: str) -> list[Any]:
    """One layer. Where there are several series the user chooses one; without a window, each gets a layer."""
    from napari.utils import progress

    from whe_dask.formats.opening import Choice, list_contents, open_source, source_format
    from whe_dask.viewing.live.layers import source_layer
    from whe_dask.viewing.live.scan import Scan

    place = places.absolute(path)
    contents, keys = list_contents(source_format(place), place), list[str | None]([None])
    if contents and len(contents.candidates) > 1:
        keys = [each.key for each in ask_for_series(contents.candidates)]
    layers: list[Any] = []
    with progress(desc="Opening") as bar:

        def advance(stage: str, done: int, total: int) -> None:
            bar.total = total
            bar.set_description(stage)
            bar.update(done - bar.n)

        for key in keys:
            scan = Scan(open_source(place, Choice(key), contents), Choice(key), advance)
            layers.append((*source_layer(scan), "image"))
    return layers or [(None,)]


def ask_for_series(series: list["Series"], parent: Any = None) -> list["Series"]:
    """The one that the user chooses, or none."""
    from qtpy.QtWidgets import QApplication, QInputDialog

    if QApplication.instance() is None:
        return series
    texts = [str(each) for each in series]
    text, accepted = QInputDialog.getItem(parent, "Several series", "Open which one?", texts, 0, False)
    return [series[texts.index(text)]] if accepted else []
