"""The measures of real disease: a window scores 1, and they see what all-in-one hides."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

import whe_dask as whe
from tests.support.scans import LPS, phantom, save_nifti, torso
from whe_dask.display.greys import WINDOWS, windowed
from whe_dask.quality.anatomy import Anatomy
from whe_dask.quality.lesions import KINDS, Findings, simulate
from whe_dask.quality.regions import WINDOW_OF, Regions

AFFINE = LPS @ np.diag([2, 2, 1, 1])


@pytest.fixture(scope="module")
def slices():
    scan = phantom(20, 380)
    values = scan.data.compute()
    return {"head": Regions(values[28], (1, 1)), "body": Regions(torso((1, 300, 300))[0] * 1.0, (1, 1))}


def rows(regions, operator, tissue):
    found = Findings()
    own = [each for each in simulate(regions) if each.kind.tissue == tissue]
    found.add(regions, own, lambda added: operator(regions.values + added))
    return found.rows()


@pytest.mark.parametrize("tissue", ["brain", "lung", "fat", "organ", "bone"])
def test_half_a_windows_slope_has_half_its_contrast_and_all_its_clarity(slices, tissue):
    regions = slices["head" if tissue == "brain" else "body"]
    found = rows(regions, lambda hu: 0.2 + windowed(hu, *WINDOWS[WINDOW_OF[tissue]]) / 2, tissue)
    assert {row["kind"] for row in found} == {kind.name for kind in KINDS if kind.tissue == tissue}
    assert {row["place"] for row in found} == {"middle", "border"}
    assert np.allclose([(row["contrast"], row["clarity"]) for row in found], (0.5, 1), atol=1e-3)


def test_a_curve_that_is_flat_above_the_brain_loses_bleeds_but_no_noise(slices):
    found = {row["kind"]: row for row in rows(slices["head"], lambda hu: windowed(hu.clip(None, 44), 0, 80), "brain")}
    assert found["bleed"]["clarity"] < 0.5 and found["bleed of 8 mm"]["contrast"] < 0.5
    assert found["infarct"]["contrast"] > 0.9


def test_a_lesion_has_its_value_and_the_scans_noise_and_a_crescent_touches_the_skull(slices):
    regions = slices["head"]
    lesions = {(each.kind.name, each.place): each for each in simulate(regions)}
    for key in (("bleed", "middle"), ("bleed of 8 mm", "border")):
        site = lesions[key].site
        values = (regions.values + lesions[key].added(regions.plane.shape))[site.box][site.lesion]
        assert values.mean() == pytest.approx(68, abs=2.5) and 1.5 < values.std() < 7
    assert regions.distance(regions.values > 300)[site.box][site.lesion].min() <= 2


def test_anatomy_is_the_share_of_detail_and_the_rim_is_seen(slices):
    def measured(picture):
        anatomy = Anatomy()
        anatomy.add(regions, picture)
        return anatomy

    regions = slices["head"]
    bone = windowed(regions.values, *WINDOWS["Bone"])
    assert measured(0.7 * bone).slopes()["skull"] == pytest.approx(0.7, abs=1e-3)
    assert measured(gaussian_filter(bone, 4)).slopes()["skull"] < 0.3
    assert measured(bone).false_rim() == 0
    assert measured(np.where(regions.values > 250, 0.5, 0.5 + 10 / 255)).false_rim() == pytest.approx(10)


def test_the_measures_fail_on_all_in_one(data, cli):
    printed = cli("contrast", data / "dicom/head-tilted-uneven", "--preset", "all-in-one", "--slices", 3).out
    cell, _, lesion, *_ = printed.splitlines()
    assert cell.startswith("Worst cell of every step: ") and float(cell.partition("keeps ")[2][:4]) < 0.4
    assert lesion.startswith("Worst lesion: bleed of") and float(lesion.split()[8]) < 0.3


def test_outlined_lesions_are_measured_one_by_one_and_drawn(tmp_path, cli):
    values, labels = torso((4, 180, 180), noise=8), np.zeros((4, 180, 180), np.uint8)
    labels[1:3, 86:94, 54:62], labels[2, 60:68, 110:118], labels[0, 70:76, 125:131] = 1, 1, 7
    values[1:3, 86:94, 54:62] += 280
    values[2, 60:68, 110:118] -= 50
    source, mask = save_nifti(tmp_path / "a.nii", values, AFFINE), save_nifti(tmp_path / "m.nii", labels, AFFINE)
    window = ("--clip-limit", 0, "--value-range", -1024, 976, "--slices", 1)
    found = json.loads(cli("contrast", source, "--lesions", mask, *window, "-o", tmp_path / "a.png", "--json").out)
    assert [(row["tissue"], row["label"]) for row in found["lesions"]] == [("organ", 1), ("lung", 1), ("organ", 7)]
    assert [row["contrast"] for row in found["lesions"]] == pytest.approx([400 / 2000, 1500 / 2000, None], abs=0.01)
    assert Image.open(tmp_path / "a.png").height > 1000
    assert "too faint in the window" in cli("contrast", source, "--lesions", mask, *window).out
    with pytest.raises(whe.WheError, match="outlines nothing"):
        whe.contrast(source, lesions=np.zeros_like(labels))


@pytest.mark.parametrize(("lesion", "host", "radius"), [(50, 350, 7), (120, 220, 18)], ids=["clot", "tumour"])
def test_a_lesion_in_enhanced_tissue_is_compared_with_that_in_the_soft_tissue_window(
    tmp_path, cli, lesion, host, radius
):
    values, distance = torso((1, 150, 150), noise=8)[0], np.hypot(*(np.indices((150, 150)) - [[[53]], [[92]]]))
    outline = distance < radius / 2
    values += np.select([outline, distance < radius], [lesion - 70, host - 70]).astype("i2")
    source, mask = (
        save_nifti(tmp_path / f"{n}.nii", each[None]) for n, each in enumerate([values, outline.astype("u1")])
    )
    (row,) = whe.contrast(source, lesions=mask, preset="ct")["lesions"]
    picture, around = whe.tone_map(values, spacing=0.75, preset="ct") / 255, ~outline & (distance < radius)
    truth = (picture[around].mean() - picture[outline].mean()) / ((min(host, 240) - lesion) / 400)
    assert (row["tissue"], row["window"]) == ("enhanced", "Soft tissue") and truth < 0.8
    assert row["contrast"] == pytest.approx(truth, abs=0.03)
    assert "soft tissue window" in cli("contrast", source, "--lesions", mask, "--preset", "ct-colour").out
