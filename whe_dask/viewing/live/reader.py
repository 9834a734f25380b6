"""The plug-in's reader. napari imports this to ask about every file, so the rest is imported only for ours."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from whe_dask.errors import WheError
from whe_dask.storage import places

if TYPE_CHECKING:
    from whe_dask.formats.series import Contents, Series


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    from whe_dask.formats.opening import list_contents, source_format

    try:
        for each in [path] if isinstance(path, str) else path:
            if source_format(place := places.absolute(each)).contents and not places.is_folder(place):
                list_contents(source_format(place), place)  # Any file at all is tried as DICOM.
    except WheError:
        return None
    return read


def read(path: str | list[str]) -> list[Any]:
    """A layer for each scan. A DICOM file stands for its series, which is opened once however many are dropped."""
    layers: list[Any] = []
    for each in [path] if isinstance(path, str) else path:
        place = places.absolute(each)
        if not _is_open(place, [data for data, *_ in layers]):
            layers += _layers(place)
    return layers or [(None,)]


def _is_open(place: str, datas: list[Any]) -> bool:
    import napari

    viewer = napari.current_viewer()
    scans = [
        getattr(data, "cuttable", None) for data in (*datas, *(each.data for each in (viewer.layers if viewer else ())))
    ]
    volumes = [scan.volume for scan in scans if scan and hasattr(scan, "choice")]
    return any(place in volume.files and len(volume.files) > 1 and volume.format == "dicom" for volume in volumes)


def _series_of(place: str) -> tuple[str, "Contents", str] | None:
    """If `place` is one DICOM file of several: their folder, what that holds, and the key of the file's series."""
    from whe_dask.formats.opening import list_contents, source_format
    from whe_dask.formats.registry import DICOM
    from whe_dask.storage.files import File

    if places.is_url(place) or places.is_folder(place) or source_format(place) is not DICOM:
        return None
    folder = places.split(place)[0]
    beside = (Path(folder, name) for name in sorted(places.names(folder)) if not places.is_hidden(name))
    with suppress(WheError):
        contents = list_contents(DICOM, folder, tuple(File(str(path)) for path in beside if path.is_file()))
        for series in contents.listed if contents else ():
            if contents and File(place) in series.files and len(set(series.files)) > 1:
                return folder, contents, series.key
    return None


def _layers(place: str) -> list[Any]:
    """Where there are several series the user chooses one; without a window, each gets a layer."""
    from napari.utils import notifications, progress

    from whe_dask.formats.labels import has_labelled_regions
    from whe_dask.formats.opening import Choice, list_contents, open_source, source_format
    from whe_dask.viewing.live.layers import labels_layer, source_layer
    from whe_dask.viewing.scan import Scan

    place, contents, key = _series_of(place) or (place, list_contents(source_format(place), place), None)
    keys = [key]
    if key is None and contents and len(contents.candidates) > 1:
        keys = [each.key for each in ask_for_series(contents.candidates)]
    layers: list[Any] = []
    with progress(desc="Opening") as bar:

        def advance(stage: str, done: int, total: int) -> None:
            bar.total = total
            bar.set_description(stage)
            bar.update(done - bar.n)

        for key in keys:
            scan = Scan(open_source(place, Choice(key), contents), Choice(key), advance)
            is_result = "settings" in (scan.volume.record or {})
            if is_result or scan.channels or not has_labelled_regions(scan.volume):
                layers.append((*source_layer(scan), "image"))
            else:
                layers.append((*labels_layer(scan), "labels"))
            if scan.volume.is_sheared:
                tilt = f"{scan.volume.tilt:.1f}°"
                notifications.show_info(
                    f"The scan is tilted by {tilt}. Without the dock Tone mapping, cuts are skewed."
                )
    return layers


def ask_for_series(series: list["Series"], parent: Any = None) -> list["Series"]:
    """The one that the user chooses, or none."""
    from qtpy.QtWidgets import QApplication, QInputDialog

    if QApplication.instance() is None:
        return series
    texts = [str(each) for each in series]
    text, accepted = QInputDialog.getItem(parent, "Several series", "Open which one?", texts, 0, False)
    return [series[texts.index(text)]] if accepted else []
