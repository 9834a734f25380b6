"""The viewer in a real window. .ci/run gives it a display through Xvfb."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import SPACING, STORAGE, ct, marked, save_nifti, torso, voxels
from tests.support.viewer import on_screen, press, settled, windows  # noqa: F401
from whe_dask.config import load_settings
from whe_dask.viewing.live.launching import open_window

pytestmark = pytest.mark.xdist_group("napari")


def test_scroll_change_read_and_save_real_dicom(data, tmp_path):
    source = data / "dicom/abdomen"
    dock = settled(open_window(str(source)))
    viewer, values = dock.viewer, voxels(source)
    assert dock.controls.settings() == load_settings("ct2")
    viewer.dims.set_current_step(0, 3)
    before = on_screen(settled(dock), dock.result)
    dock.controls.strength.setValue(0.5)
    shown = on_screen(settled(dock), dock.result)
    assert not np.array_equal(shown, before)
    (z,) = (z for z in range(len(values)) if np.array_equal(values[z], on_screen(dock, dock.source)))
    viewer.cursor.position = tuple(dock.result.data_to_world((3, 250, 200)))
    assert viewer.status.startswith(f"{values[z, 250, 200]} HU")
    dock.save(target=str(tmp_path / "saved.zarr"))
    assert "Saved" in settled(dock).message.text()
    saved = voxels(tmp_path / "saved.zarr")
    assert np.array_equal(saved[z], shown)
    dock.next_plane()
    viewer.dims.set_current_step(1, 260)
    assert np.array_equal(on_screen(settled(dock), dock.result), saved[::-1, 260])


@pytest.mark.parametrize("storage", STORAGE)
def test_the_patients_left_is_on_the_right_of_the_screen(tmp_path, storage):
    nib.save(marked(storage), tmp_path / "a.nii.gz")
    dock = settled(open_window(str(tmp_path / "a.nii.gz"), preset="lung"))
    dock.viewer.dims.set_current_step(0, 2)
    screen = settled(dock).viewer.screenshot(canvas_only=True, flash=False)[..., 2] > 128  # The caption has no blue.
    for half in np.array_split(screen, 2, axis=1):
        row, column = np.divide(center_of_mass(half), half.shape)
        assert row < 0.48 and column > 0.6


def test_the_plug_in_opens_our_zarr_and_maps_any_layer(tmp_path):
    import napari

    whe.convert(save_nifti(tmp_path / "a.nii", torso()), tmp_path / "a.zarr")
    viewer = napari.Viewer()
    (layer,) = viewer.open(tmp_path / "a.zarr", plugin="whe-dask")
    assert tuple(layer.scale) == SPACING
    viewer.layers.clear()
    viewer.add_image(torso(), scale=SPACING)
    dock = settled(viewer.window.add_plugin_dock_widget("whe-dask")[1])
    dock.save(target=str(tmp_path / "b.nii"))
    expected = whe.tone_map(torso(), spacing=SPACING, preset="ct2")
    assert np.array_equal(on_screen(settled(dock), dock.result), expected[viewer.dims.current_step[0]])
    assert np.array_equal(voxels(tmp_path / "b.nii"), expected)


def test_saved_settings_serve_a_batch(tmp_path, monkeypatch):
    dock = settled(open_window(str(save_nifti(tmp_path / "in/a.nii", torso()))))
    dock.controls.strength.setValue(1.5)
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", lambda *_: (str(tmp_path / "own"), ""))
    dock.settings_button.click()
    (report,) = whe.process_many(tmp_path / "in", tmp_path / "out", config=tmp_path / "own.toml")
    assert (report.settings.strength, report.settings.curve) == (1.5, load_settings("ct2").curve)


def test_several_series_bring_a_choice_and_an_error_a_message(tmp_path, monkeypatch):
    folder = dicom.save(tmp_path / "a", dicom.slices(ct()) + dicom.slices(ct((4, 24, 20)), series=3))
    monkeypatch.setattr("qtpy.QtWidgets.QInputDialog.getItem", lambda *arguments: (arguments[3][1], True))
    assert settled(open_window(str(folder))).source.data.shape == (4, 24, 20)
    source = save_nifti(tmp_path / "b.nii.gz", ct())
    source.write_bytes(source.read_bytes()[:-900])
    assert "b.nii.gz is damaged" in settled(open_window(str(source))).message.text()


# The command with its own event loop, and a user who closes the window as soon as a condition holds.
CLOSING = """
import sys, napari
from qtpy.QtCore import QTimer
from whe_dask.cli import main

def run(loop=napari.run, steps=sys.argv.pop()):
    dock, timer = napari.current_viewer().window.dock_widgets["Tone mapping"], QTimer()
    timer.timeout.connect(lambda: eval(steps, {"dock": dock}) and (timer.stop(), dock.window().close()))
    timer.start(5)
    loop()

napari.run = run
main()
"""


@pytest.mark.parametrize(
    "when",
    ["dock.working.is_busy", "dock.result is not None", "dock.result is not None and not dock.save(target='b.zarr')"],
    ids=["opening", "idle", "saving"],
)
def test_closing_the_window_ends_the_command_without_a_word(tmp_path, when):
    source = save_nifti(tmp_path / "a.nii.gz", torso())
    command = [sys.executable, "-c", CLOSING, "view", source, when]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert (done.returncode, "Error" in done.stderr) == (0, False), done.stderr


def test_a_removed_dock_leaves_napari_alone():
    import napari

    viewer = napari.Viewer()
    viewer.bind_key("p", print)
    keys = dict(viewer.keymap)
    frame, dock = viewer.window.add_plugin_dock_widget("whe-dask")
    assert viewer.keymap != keys
    viewer.window.remove_dock_widget(frame)
    viewer.add_image(torso())
    settled(dock)
    assert (len(viewer.layers), viewer.keymap) == (1, keys)


def test_c_switches_the_tint_in_every_plane_and_keeps_the_zoom(tmp_path):
    values = torso((5, 60, 52))
    dock = settled(open_window(str(save_nifti(tmp_path / "a.nii", values))))
    grey, colour = (whe.tone_map(values, spacing=SPACING, preset=name)[::-1] for name in ("ct2", "ct2-colour"))
    zoom = press(dock, "+").viewer.scene.camera.zoom
    assert not dock.legend.isVisible()
    assert np.array_equal(on_screen(press(dock, "c"), dock.result), colour[2])
    assert dock.legend.isVisible() and dock.result.name.startswith("Tone-mapped: ct2-colour,")
    assert dock.viewer.scene.camera.zoom == zoom and dock.viewer.dims.ndim == 3
    press(dock, "p").viewer.dims.set_current_step(1, 40)
    assert np.array_equal(on_screen(settled(dock), dock.result), colour[:, 40])
    dock.save(target=str(tmp_path / "b.nii"))
    assert np.array_equal(on_screen(press(settled(dock), "c"), dock.result), grey[:, 40])
    assert not dock.legend.isVisible() and np.array_equal(voxels(tmp_path / "b.nii")[::-1], colour)


def test_a_saved_result_opens_in_colour(tmp_path):
    import napari

    source = save_nifti(tmp_path / "a.nii", torso((5, 60, 52)))
    whe.process(source, tmp_path / "b.zarr", preset="ct-colour")
    dock = settled(open_window(str(source), str(tmp_path / "b.zarr")))
    assert np.array_equal(on_screen(dock, dock.result), voxels(tmp_path / "b.zarr")[2])
    viewer = napari.Viewer()
    (layer,) = viewer.open(tmp_path / "b.zarr", plugin="whe-dask")
    dock = settled(viewer.window.add_plugin_dock_widget("whe-dask")[1])
    assert layer.rgb and tuple(layer.scale) == SPACING and not dock.legend.pixmap().isNull()
    assert np.array_equal(on_screen(dock, layer), voxels(tmp_path / "b.zarr")[2])
