"""Reading in the viewer, with real key and mouse events."""

import re
from threading import current_thread, main_thread

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import STORAGE, ct, marked, save_nifti, torso
from tests.support.viewer import canvas, drag, on_screen, pixel, press, settled, turn_wheel, windows  # noqa: F401
from whe_dask.viewing.live.launching import open_window

pytestmark = pytest.mark.xdist_group("napari")


@pytest.fixture
def dock(tmp_path):
    return settled(open_window(str(save_nifti(tmp_path / "a.nii", torso((24, 64, 64))))))


@pytest.mark.parametrize("name", ["preset", "strength"])
def test_keys_stay_the_viewers_after_a_click_in_the_dock(dock, name):
    from qtpy.QtCore import Qt
    from qtpy.QtTest import QTest

    dock.window().activateWindow()
    assert QTest.qWaitForWindowActive(dock.window())
    QTest.mouseClick(getattr(dock.controls, name), Qt.MouseButton.LeftButton)
    dock.controls.preset.hidePopup()
    press(press(dock, "l"), "p")
    assert (dock.controls.preset.currentText(), dock.windows.currentText()) == ("ct2", "Lung")
    assert dock.planes.currentText() == "Coronal"


def test_the_wheel_and_the_keys(dock):
    dims, camera = dock.viewer.dims, dock.viewer.scene.camera
    dims.set_current_step(0, 5)
    zoom = camera.zoom
    assert turn_wheel(dock, -1).viewer.dims.current_step[0] == 6 and camera.zoom == zoom
    for key, index in (("Down", 7), ("Left", 6), ("PageDown", 16), ("Up", 15), ("PageUp", 5), ("Right", 6)):
        assert press(dock, key).captions.facts.startswith(f"Slice {index} / 23, ")
    assert turn_wheel(dock, 1, control=True).viewer.dims.current_step[0] == 6 and camera.zoom > zoom
    for key, factor in (("+", 1.25**2), ("-", 1.25), ("0", 1)):
        press(dock, key)
        assert camera.zoom == pytest.approx(zoom * factor)
    assert press(dock, "w").windows.currentText() == "Bone"
    dock.window().resize(dock.window().width() + 300, dock.window().height() + 200)
    assert settled(dock).viewer.scene.camera.zoom > zoom


def test_dragging_changes_the_sources_window_or_moves_the_picture(dock):
    (lo, hi), centre = dock.source.contrast_limits, dock.viewer.scene.camera.center
    start = pixel(dock, (12, 32, 32), 1)
    new_lo, new_hi = drag(dock, start, start + 50).source.contrast_limits
    assert new_hi - new_lo > hi - lo and new_hi + new_lo > hi + lo and dock.viewer.scene.camera.center == centre
    assert dock.result.contrast_limits == [0, 255] and dock.windows.currentText() == ""
    drag(dock, start, start + 40, shift=True)
    assert np.abs(pixel(dock, (12, 32, 32), 1) - start - 40).max() <= 1
    assert press(dock, "s").source.contrast_limits == [lo, hi]


@pytest.mark.parametrize("side", [0, 1])
def test_a_region_gives_numpys_figures_of_the_source(dock, side):
    values = on_screen(press(dock, "r"), dock.source)
    drag(dock, pixel(dock, (0, 18.5, 22.5), side), pixel(dock, (0, 23.5, 27.5), side))
    rows, columns = np.indices(values.shape)
    inside = values[np.hypot(rows - 21, columns - 25) <= 2.5]
    assert f"mean {inside.mean():.1f} HU, SD {inside.std():.1f} HU\n{inside.size} voxels" in dock.captions.region
    assert [dock.viewer.canvas.grid.position(at, dock.viewer.layers)[1] for at in range(4)] == [0, 0, 1, 1]
    assert press(dock, "Down").captions.region == ""


def test_side_letters_follow_the_view(tmp_path):
    nib.save(marked(next(iter(STORAGE))), tmp_path / "a.nii")
    dock = settled(open_window(str(tmp_path / "a.nii"), preset="lung"))
    assert dock.captions.sides == "APRL"
    dock.viewer.dims.transpose()
    assert dock.captions.sides == "RLAP"
    dock.viewer.scene.camera.orientation2d = ("up", "right")
    assert dock.captions.sides == "LRAP"


def test_nothing_false_is_shown_while_a_picture_is_computed_or_after_it_is_refused(dock):
    before = on_screen(dock, dock.result)
    dock.controls.mode.setCurrentText("volume")
    assert dock.working.is_busy and np.array_equal(on_screen(dock, dock.result), before)
    settled(dock).viewer.cursor.position = tuple(dock.source.data_to_world((12, 32, 32)))
    dock.next_plane()
    meanwhile, _ = dock.viewer.status, settled(dock)
    assert dock.viewer.status == f"{dock.source.data[12, dock.viewer.dims.current_step[1], 32]} HU in a.nii"
    assert meanwhile in ("", dock.viewer.status)


def test_a_refused_preset_leaves_the_box(tmp_path):
    dock = settled(open_window(str(save_nifti(tmp_path / "a.nii", np.random.default_rng(0).random((4, 40, 40))))))
    dock.controls.preset.setCurrentText("ct")
    assert settled(dock).message.text().startswith("Error") and dock.controls.preset.currentText() == "defaults"


@pytest.mark.parametrize("tilt", [0, 18.5])
def test_a_cropped_flipped_mask_lies_on_its_lesion(tmp_path, tilt):
    values, cos, sin = ct((40, 48, 20)).clip(None, 100), np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    values[24:30, 10:16, 12:15] = 3000
    affine = np.array([[-1, 0, 0, 31], [0, cos, 0, -50], [0, sin, 2, 207], [0, 0, 0, 1]])
    scan = nib.Nifti1Image(values, affine)
    nib.save(scan, tmp_path / "a.nii")
    nib.save(nib.Nifti1Image((values > 2000).astype("u1"), affine).slicer[34:20:-1, 20:5:-1, 9:], tmp_path / "m.nii")
    dock = settled(open_window(str(tmp_path / "a.nii"), labels=str(tmp_path / "m.nii"), preset="lung", axis=2))
    (dropped,) = dock.viewer.open(tmp_path / "m.nii", plugin="whe-dask")
    lesion = np.asarray(dock.source.data[:, :, :] > 2000)
    for _ in range(3):
        centre = dock.source.data_to_world(center_of_mass(lesion))
        assert dropped.data_to_world(center_of_mass(dropped.data[:, :, :])) == pytest.approx(centre, abs=1e-3)
        dock.viewer.dims.point = dock.source.data_to_world(np.argwhere(lesion)[0])
        shown = on_screen(settled(dock), dock.source) > 2000
        for layer in dock.marks.outlines[:2]:
            assert center_of_mass(on_screen(dock, layer) > 0) == pytest.approx(center_of_mass(shown))
        press(dock, "p")
    press(press(dock, "p"), "p")  # In the sagittal cut, a diagonal has its true length.
    diagonal = np.subtract(dock.source.data_to_world((5, 9, 0)), dock.source.data_to_world((0, 0, 0)))
    assert np.linalg.norm(diagonal) == pytest.approx(np.linalg.norm(affine[:3, :3] @ (0, 9, 5)), rel=1e-3)


def test_dropped_files_become_one_layer_that_can_be_duplicated(tmp_path):
    import napari
    from napari.layers._layer_actions import _duplicate_layer
    from npe2 import PluginManager

    folder = dicom.save(tmp_path / "a", dicom.slices(ct()))
    files = [str(file.rename(folder / f"IM{file.stem}")) for file in sorted(folder.iterdir())]
    viewer = napari.Viewer()
    for name, is_ours in ((files[0], True), ("1.2.840.1234", True), ("a.png", False), ("a.mp4", False)):
        readers = PluginManager.instance().iter_compatible_readers([name])
        assert any(reader.plugin_name == "whe-dask" for reader in readers) == is_ours
    for stack in (False, True):
        viewer.layers.clear()
        viewer.open(files, plugin="whe-dask", stack=stack)
        assert [layer.data.shape for layer in viewer.layers] == [ct().shape]
    _duplicate_layer(viewer.layers)
    assert np.array_equal(*(layer.data[2] for layer in viewer.layers))


def test_the_page_counts_slices_alike(dock, tmp_path, chromium):
    from playwright.sync_api import sync_playwright

    whe.process(tmp_path / "a.nii", tmp_path / "b.nii")
    whe.preview(tmp_path / "a.nii", tmp_path / "b.nii", tmp_path / "page.html")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.goto((tmp_path / "page.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        for key in ("PageUp", "PageUp", "ArrowDown", "l"):
            page.keyboard.press(key)
            press(dock, key.removeprefix("Arrow"))
        assert re.fullmatch(r"1 / 23, [SI] [\d.]+ mm", number := page.inner_text("#number"))
        assert dock.captions.facts.startswith(f"Slice {number}") and page.input_value("#window") == "Lung"


@pytest.fixture
def labelled(tmp_path):
    """With thick slices, the outlines of a label map, and a region."""
    values, affine = torso((16, 64, 64)), np.diag([-0.7, -0.7, 2.5, 1])
    labels = np.zeros(values.shape, "u1")
    labels[:, 20:40, 20:40] = 1
    source, outlined = (
        str(save_nifti(tmp_path / name, each, affine)) for name, each in (("a.nii", values), ("m.nii", labels))
    )
    dock = settled(open_window(source, labels=outlined))
    drag(press(dock, "r"), pixel(dock, (0, 5, 5), 0), pixel(dock, (0, 15, 15), 0))
    assert dock.captions.region
    return press(dock, "r")


def test_each_gesture_does_one_thing_whichever_layer_is_selected(labelled):
    dock, viewer = labelled, labelled.viewer
    dims, camera = viewer.dims, viewer.scene.camera
    ours = [dock.marks.outlines[0], dock.source, dock.marks.regions[1], dock.result]
    theirs = [viewer.add_shapes(ndim=3, scale=dock.source.scale), viewer.add_labels(np.zeros((2, 2), "u1"))]
    settled(dock).viewer.screenshot(flash=False)  # The panes take no events before they are drawn.
    for layer in (*ours, *theirs, dock.source):
        viewer.layers.selection.active = layer
        dims.set_current_step(0, 5)
        dock.choose_window("Soft tissue")
        start, view, window = np.array([100, 300]), (camera.zoom, camera.center), dock.source.contrast_limits
        assert turn_wheel(dock, -1).viewer.dims.current_step[0] == 6 and (camera.zoom, camera.center) == view
        assert drag(dock, start, start + 50).source.contrast_limits != window and (camera.zoom, camera.center) == view
        window = dock.source.contrast_limits
        assert drag(dock, start, start + 5, shift=True).source.contrast_limits == window
        assert np.subtract(view[1], camera.center)[-2:] * camera.zoom == pytest.approx((5, 5), abs=1)
        assert turn_wheel(dock, 1, control=True).viewer.dims.current_step[0] == 6
        assert camera.zoom == pytest.approx(1.25 * view[0])
        turn_wheel(dock, -1, control=True)
        if layer in ours:
            canvas(dock).setFocus()
            assert press(dock, "l").windows.currentText() == "Lung" and layer.mode == "pan_zoom"
    viewer.layers.selection.active = theirs[0]
    theirs[0].mode, window = "add_rectangle", dock.source.contrast_limits
    assert drag(dock, start, start + 50).source.contrast_limits == window and theirs[0].nshapes == 1


def test_a_region_leaves_the_slider_counting_slices(labelled):
    dims = labelled.viewer.dims
    assert dims.nsteps == (16, 64, 64)
    assert labelled.captions.facts.startswith(f"Slice {dims.current_step[0]} / 15, ")


def painted(dock, colour):
    """The pixels of that colour in the left pane and in the right one."""
    found = np.abs(dock.viewer.screenshot(flash=False)[..., :3].astype(int) - colour).max(-1) < 30
    return [int(half.sum()) for half in np.array_split(found, 2, axis=1)]


def test_outlines_and_the_region_stand_out_on_both_sides(labelled):
    labelled.captions.close()
    assert min(painted(labelled, (0, 255, 0))) > 500 and min(painted(labelled, (255, 210, 77))) > 100


def test_a_label_map_that_is_opened_later_lies_over_both_sides(dock, tmp_path):
    labels = np.zeros((24, 64, 64), "u1")
    labels[:, 20:40, 20:40] = 1
    (opened,) = dock.viewer.open(save_nifti(tmp_path / "organs.nii", labels), plugin="whe-dask")
    viewer = settled(dock).viewer
    assert type(opened).__name__ == "Labels" and dock.layer_box.count() == 1
    assert [viewer.canvas.grid.position(at, viewer.layers)[1] for at in range(len(viewer.layers))] == [0, 0, 1, 1]
    assert min(painted(dock, (0, 255, 0))) > 500
    viewer.layers.remove(opened)
    assert list(settled(dock).viewer.layers) == [dock.source, dock.result] and viewer.canvas.grid.stride == 1


def test_the_window_says_what_it_does_and_compiles_on_another_thread(tmp_path, monkeypatch):
    from whe_dask.viewing import scan
    from whe_dask.viewing.live import panel

    said, threads, plane = [], [], scan.Mapped.plane
    monkeypatch.setattr(panel.Panel, "say", lambda self, text: (said.append(text), self.message.setText(text)))
    monkeypatch.setattr(scan.Mapped, "plane", lambda *given: threads.append(current_thread()) or plane(*given))
    dock = settled(open_window(str(save_nifti(tmp_path / "a.nii", torso((4, 64, 64))))))
    assert panel.SETTING_UP in said and threads[0] is not main_thread()
    del said[:], threads[:]
    drag(press(press(dock, "c"), "r"), pixel(dock, (0, 5, 5), 0), pixel(dock, (0, 15, 15), 0))
    assert said.count(panel.SETTING_UP) == 1 and dock.message.text() == "" and threads[0] is not main_thread()


def test_a_region_that_leaves_the_picture_is_drawn(labelled):
    dock = press(press(press(labelled, "p"), "r"), "-")  # Zoomed out, so that the drag begins on the canvas.
    drag(dock, pixel(dock, (-3, 0, 20), 0), pixel(dock, (6, 0, 40), 0))
    assert dock.captions.region and all(len(layer.data) for layer in dock.marks.regions)
    assert press(dock, "p").viewer.dims.nsteps == (16, 64, 64)
