import json

import imagecodecs
import numpy as np
import pytest
from PIL import Image
from skimage.measure import shannon_entropy

import whe_dask as whe
from tests.support.scans import HU, SPACING, ct, save_nifti
from whe_dask.config import load_settings
from whe_dask.method.way import Way
from whe_dask.quality import halo
from whe_dask.quality.sweep import sweep

VALUES = ct((3, 177, 191))


@pytest.mark.parametrize(
    ("name", "fidelity", "entropy", "gradient"), [("chest", 0.957, 7.03, 0.017), ("head", 0.949, 6.73, 0.019)]
)
def test_the_published_results_score_as_published(data, cli, name, fidelity, entropy, gradient):
    printed = cli("score", data / f"paper/{name}.png", data / f"paper/{name}-published-result.png", "--json")
    overall = json.loads(printed.out)["overall"]
    assert overall["structural_fidelity"] == pytest.approx(fidelity, abs=0.001)
    assert overall["entropy"] == pytest.approx(entropy, abs=0.01)
    assert overall["gradient_magnitude"] == pytest.approx(gradient, abs=0.0005)
    assert overall["entropy"] == pytest.approx(
        shannon_entropy(imagecodecs.imread(data / f"paper/{name}-published-result.png"))
    )


def test_figures_of_simple_images():
    ramp = np.tile(np.arange(256, dtype=np.uint8), (200, 1))
    assert (
        whe.metrics.entropy(ramp) == whe.metrics.entropy(ramp / 255) == whe.metrics.entropy(ramp * np.uint16(257)) == 8
    )
    assert whe.metrics.gradient_magnitude(ramp[:, ::-1]) == pytest.approx(np.sqrt(200 * 256) / ramp.size)
    noise = np.random.default_rng(0).integers(0, 256, (200, 200)).astype(np.uint8)
    assert whe.metrics.structural_fidelity(noise * 16.0 - 1024, noise) > 0.99
    assert whe.metrics.structural_fidelity(noise, 255 - noise) == 0


def test_a_flat_patch_has_no_structure_at_any_height():
    source = np.full((200, 200), 0.7)
    source[0, :2] = 0, 1
    assert whe.metrics.structural_map(source, np.rint(255 * source))[1:] == pytest.approx(1)


def test_a_mask_keeps_what_lies_far_outside_it_out_of_the_score():
    source = ct((1, 200, 700))[0]
    good, mask = whe.tone_map(source), np.broadcast_to(np.arange(700) < 200, source.shape)
    spoilt = np.where(np.arange(700) < 400, good, 255 - good)
    assert whe.metrics.structural_fidelity(source, spoilt, mask) == whe.metrics.structural_fidelity(source, good, mask)
    assert whe.metrics.structural_fidelity(source, spoilt) < 0.5


def test_small_images_are_said_to_be(tmp_path, cli):
    with pytest.warns(UserWarning, match="too small for five scales"):
        whe.metrics.structural_fidelity(ct(), whe.tone_map(ct()))
    for shape in ((2, 30, 40), (2, 5, 40)):
        source = save_nifti(tmp_path / "a.nii", ct(shape))
        assert "too small for five scales" in cli("score", source, source).err


def test_score_of_files_equals_that_of_arrays(tmp_path, cli):
    result, mask = whe.tone_map(VALUES, dtype="uint16"), (VALUES > -900).astype(np.uint8)
    mask[1] = 0
    files = [save_nifti(tmp_path / f"{n}.nii.gz", each) for n, each in enumerate((VALUES, result, mask))]
    scores = json.loads(cli("score", *files[:2], "--mask", files[2], "--json", "--map", tmp_path / "map.png").out)
    assert scores["overall"]["structural_fidelity"] == pytest.approx(
        whe.metrics.structural_fidelity(VALUES, result, mask)
    )
    assert scores["slices"][2]["entropy"] == pytest.approx(whe.metrics.entropy(result[2], mask[2]))
    assert scores["slices"][1]["entropy"] is None
    assert Image.open(tmp_path / "map.png").width > 1000
    assert [line.split()[0] for line in cli("score", *files[:2]).out.splitlines()] == [
        "slice",
        "0",
        "1",
        "2",
        "overall",
    ]


def test_sweep_finds_the_best_setting_with_one_convolution_an_exponent(tmp_path, monkeypatch):
    smooth, calls = Way.smooth, []
    monkeypatch.setattr(Way, "smooth", lambda *arguments: calls.append(smooth(*arguments)))
    source = save_nifti(tmp_path / "a.nii.gz", VALUES)
    found = sweep(source, tmp_path / "s.png", exponents=[1, 2], clip_limits=[1, 8, 30], slices=1, by="fidelity")
    assert len(calls) == 2
    results = [
        [whe.tone_map(VALUES[1], spacing=SPACING[1:], exponent=a, clip_limit=c) for c in (1, 8, 30)] for a in (1, 2)
    ]
    direct = np.array([[whe.metrics.structural_fidelity(VALUES[1], each) for each in row] for row in results])
    assert np.allclose(found["structural_fidelity"], direct, atol=0.002)
    best = load_settings(config=tmp_path / "s.toml")
    assert direct[[1, 2].index(best.exponent), [1, 8, 30].index(best.clip_limit)] > direct.max() - 0.002


def test_the_halo_measure_sees_a_known_overshoot_and_none_in_a_window():
    window = (halo.step_edge() - HU[0]) / 8
    assert halo.measure(window).overshoot < 0.2
    window[:, 256:276] += 10
    assert halo.measure(window).overshoot == pytest.approx(10, abs=0.2)
    assert halo.at_contrast(lambda image, gain: image * gain, 3, 0.01, 10).contrast == pytest.approx(3, abs=0.01)
