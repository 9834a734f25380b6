"""What the values mean, and the range that follows."""

import dask.array as da
import nibabel as nib
import numpy as np
import pytest

import whe_dask as whe
from tests.support import dicom
from tests.support.scans import HU, SPACING, head, padded, save_nifti, save_zarr, torso, voxels

CONTROL = padded(torso(), -1024)


def mapped(tmp_path, values, **settings):
    report = whe.process(save_nifti(tmp_path / "a.nii", values), tmp_path / "b.nii", overwrite=True, **settings)
    return voxels(tmp_path / "b.nii"), report


def mr():
    rng = np.random.default_rng(0)
    return np.abs(np.where(torso() > -500, rng.normal(600, 170, torso().shape), rng.normal(0, 15, torso().shape)))


@pytest.mark.parametrize("preset", ["all-in-one", "lung", "soft-tissue", "brain"])
@pytest.mark.parametrize(
    ("offset", "padding", "dtype"),
    [
        *((1024, padding, dtype) for padding, dtype in ((0, "u2"), (-2000, "i2"), (63536, "u2"), (0, "f4"))),
        *(
            (1000, -24, "i2"),
            (8192, 0, "u2"),
            (32768, 0, "u2"),
            (32768, 29744, "u2"),
            (2048, 0, "i2"),
            (0, 32767, "i2"),
        ),
    ],
)
def test_an_offset_is_found_and_said(tmp_path, preset, offset, padding, dtype):
    stored = padded(torso().astype(int) + offset, padding).astype(dtype)
    result, report = mapped(tmp_path, stored, preset=preset)
    expected = whe.tone_map(CONTROL, spacing=SPACING, preset=preset)
    assert np.abs(result.astype(int) - expected).max() <= 1
    assert report.settings.hu_offset == offset
    assert any(f"HU + {offset}" in note for note in report.notes) == bool(offset)
    assert np.array_equal(whe.tone_map(da.from_array(stored, 40), spacing=SPACING, preset=preset).compute(), result)


def test_an_offset_of_1000_whose_air_is_clipped_at_0(tmp_path):
    assert mapped(tmp_path, (torso() + 1000).clip(0), preset="lung")[1].values == "HU + 1000"


def test_the_papers_slices_have_their_offset_found(data):
    for name in ("chest", "head"):
        plane = voxels(data / f"paper/{name}.png")[0]
        assert np.array_equal(whe.tone_map(plane, preset="lung"), whe.tone_map(plane - 1024.0, preset="lung"))


def test_a_given_offset_overrides_and_the_defaults_follow_the_verdict(tmp_path):
    assert np.array_equal(whe.tone_map(torso() + 777, hu_offset=777), whe.tone_map(torso()))
    assert mapped(tmp_path, torso() + 1024, preset="lung", hu_offset=0)[1].settings.hu_offset == 0
    for mask in (None, "body"):
        result, report = mapped(tmp_path, torso() + 1024, mask=mask)
        assert (report.values, report.settings.hu_offset, report.value_range) == ("HU + 1024", 1024, HU)
        assert np.array_equal(result, whe.tone_map(torso(), spacing=SPACING, mask=mask))


@pytest.mark.parametrize(
    "values",
    [
        (torso() - torso().mean()) / torso().std(),
        (torso() + 1024) / 4095,
        mr(),
        whe.tone_map(torso()),
        (torso() + 1024) * 14.0,
    ],
    ids=["z-scores", "0 to 1", "MR", "8 bits", "cone beam"],
)
def test_an_hu_preset_refuses_other_values(tmp_path, cli, values):
    source = save_nifti(tmp_path / "a.nii", values)
    message = cli("map", source, tmp_path / "b.nii", "--preset", "lung", code=2).err
    assert all(text in message for text in ("a.nii is not in Hounsfield units", "--value-range", "--hu-offset"))
    assert "not HU" in cli("info", source).out
    own = (float(values.min()), float(values.max()))
    assert np.array_equal(
        whe.tone_map(values, preset="lung", value_range=own), whe.tone_map(values, clip_limit=3, value_range=own)
    )


@pytest.mark.parametrize(
    "values", [torso().clip(-160, 240), torso().clip(0, 80), torso().clip(0), torso()[:, 40:60, 50:70]], ids=range(4)
)
def test_ct_that_was_clipped_or_cropped_is_still_hu(values):
    expected = whe.tone_map(values, value_range=(-300, 500), clip_limit=3)
    assert np.array_equal(whe.tone_map(values, preset="soft-tissue"), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda v: padded(v + 1024, -2000),
        lambda v: padded(v.astype(int) + 32768, 0),
        lambda v: padded(v.astype(int) + 1024, 63536),
        lambda v: (v - v.mean()) / v.std(),
        lambda v: padded(v, -3024) / 1000,
    ],
    ids=range(5),
)
def test_the_body_is_the_same_in_any_units(convert):
    def inside(values):
        return whe.tone_map(values, mask="body", dtype="float32") > 0

    assert np.array_equal(inside(convert(torso())), inside(torso()))


@pytest.mark.parametrize("hot", [3.0, -2.0])
def test_one_hot_voxel_does_not_set_the_range(tmp_path, hot):
    clean = mr().astype(np.float32) / 30000
    spoilt = clean.copy()
    spoilt[1, 41, 41] = hot
    report = mapped(tmp_path, spoilt)[1]
    assert report.value_range == (clean.min(), clean.max())
    assert any("Outliers" in note for note in report.notes)
    assert hot in mapped(tmp_path, spoilt, value_range="data")[1].value_range


@pytest.mark.parametrize(("offset", "padding"), [(1024, 63536), (32768, 0)])
def test_padding_does_not_set_the_range(tmp_path, offset, padding):
    values = padded(torso().astype(int) + offset, padding).astype(np.uint16)
    result, report = mapped(tmp_path, values)
    assert (report.value_range, report.settings.hu_offset) == (HU, offset)
    assert not result[values == padding].any()


def test_a_long_tail_is_data(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 1, (4, 60, 60)).astype(np.float32)
    assert mapped(tmp_path, values)[1].value_range == (values.min(), values.max())


def test_cone_beam_dicom_gets_its_own_range(tmp_path):
    values = ((torso() + 1024) * 14).astype(np.int16)
    report = whe.process(dicom.save(tmp_path / "a", dicom.slices(values)), tmp_path / "b.nii")
    assert report.value_range == (0, values.max())


def test_negative_values_in_unsigned_bits_are_used_as_stored_with_a_warning(tmp_path):
    values = (torso() % 4096).astype(np.uint16)
    folder = dicom.save(tmp_path / "a", dicom.slices(values, BitsStored=12, HighBit=11))
    assert np.array_equal(voxels(folder), values)
    assert any("makes air white" in note for note in whe.process(folder, tmp_path / "b.nii").notes)


def test_our_own_record_does_not_outrank_the_values(tmp_path):
    whe.convert(dicom.save(tmp_path / "a", dicom.slices(torso())), tmp_path / "a.nii")
    image, shares = nib.load(tmp_path / "a.nii"), (torso().T + 1024) / 2048
    nib.save(nib.Nifti1Image(shares, image.affine, image.header, dtype="f8"), tmp_path / "b.nii")
    assert whe.open_volume(tmp_path / "b.nii").record["hounsfield"]
    assert whe.process(tmp_path / "b.nii", tmp_path / "c.nii").value_range == (shares.min(), shares.max())


@pytest.mark.parametrize("dtype", ["i2", "u1", "i4", "f4", "f8"])
@pytest.mark.parametrize("ends", [(0.1, 99.9), (0, 100), (33.3, 50)])
def test_percentiles_are_numpys(tmp_path, dtype, ends):
    values = np.random.default_rng(0).normal(100, 25 if dtype == "u1" else 900, (20, 130, 120)).astype(dtype)
    if dtype[0] == "f":
        values[3, :9], values[4, 0, 0] = np.nan, np.inf
    report = whe.process(
        save_zarr(tmp_path / "a.zarr", values, (7, 70, 120)),
        tmp_path / "b.nii",
        value_range=[f"{e}%" for e in ends],
        levels=4,
    )
    assert report.value_range == pytest.approx(
        np.percentile(values[np.isfinite(values)].astype(float), ends), rel=1e-12
    )


@pytest.mark.parametrize(
    ("values", "settings", "words"),
    [
        (torso() / 2000, {"value_range": HU}, "nearly all one grey"),
        (torso() + 1024, {"value_range": (-160, 240)}, "mostly white"),
        (np.maximum(torso(), 30), {"mask": "body", "hu_offset": 0}, "mask is everything"),
        (np.minimum(torso(), -700), {"mask": "body"}, "mask is nothing"),
    ],
)
def test_a_ruined_picture_gets_a_warning(tmp_path, caplog, values, settings, words):
    whe.tone_map(values, **settings)
    assert words in caplog.text
    assert any(words in note for note in mapped(tmp_path, values, **settings)[1].notes)


@pytest.mark.parametrize("settings", [{}, {"preset": "brain"}, {"preset": "lung", "mask": "body"}], ids=str)
def test_an_ordinary_picture_gets_none(tmp_path, settings):
    assert mapped(tmp_path, CONTROL, **settings)[1].notes == ()


@pytest.mark.parametrize("preset", ["ct", "all-in-one", "lung"])
def test_the_advice_of_a_refusal_works_and_names_what_the_user_can_give(tmp_path, cli, preset):
    with pytest.raises(whe.WheError, match="hu_offset") as refusal:
        whe.tone_map(mr(), preset=preset)
    assert "--" not in str(refusal.value)
    assert ("value_range" in str(refusal.value)) == (preset == "lung")
    source = save_nifti(tmp_path / "a.nii.gz", mr())
    for flags in ((), ("--dry-run",)):
        assert "--hu-offset" in cli("map", source, tmp_path / "b.nii", "--preset", preset, *flags, code=2).err
    cli("map", source, tmp_path / "b.nii", "--preset", preset, "--hu-offset", 0)


def test_doubt_reaches_the_terminal_the_report_and_python(tmp_path, cli, caplog):
    crop = torso()[:, 40:60, 50:70]
    whe.tone_map(crop, preset="ct")
    assert [each.levelname for each in caplog.records if "possibly HU" in each.message] == ["WARNING"]
    assert any("possibly HU" in note for note in mapped(tmp_path, crop, preset="ct")[1].notes)
    assert "--hu-offset settles" in cli("map", tmp_path / "a.nii", tmp_path / "c.nii", "--preset", "ct").err


def test_a_header_that_denies_hu_is_overruled_only_by_the_marks_of_ct(tmp_path):
    clear = dicom.save(tmp_path / "a", dicom.slices(torso(), RescaleType="MGML"))
    assert "the header says otherwise" in " ".join(whe.process(clear, tmp_path / "a.nii", preset="ct").notes)
    with pytest.raises(whe.WheError, match="header says"):
        whe.process(
            dicom.save(tmp_path / "b", dicom.slices(torso() // 20, RescaleType="MGML")), tmp_path / "b.nii", preset="ct"
        )


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_untilting_does_not_hide_bright_padding(tmp_path, name):
    sheared = np.array([[1, 0, 0, 0], [0, 1, 0.7, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    for padding in (-1024, 32767):
        source = save_nifti(tmp_path / name, padded(torso(), padding).astype("i2"), sheared)
        assert whe.process(source, tmp_path / f"{padding}.nii", preset="ct", untilt=True).values == "HU"
    assert np.array_equal(voxels(tmp_path / "32767.nii"), voxels(tmp_path / "-1024.nii"))


def test_an_offset_makes_no_ct_of_pet_and_the_advice_works(tmp_path):
    pet = dicom.save(tmp_path / "a", dicom.slices(mr().astype("i2"), Modality="PT", RescaleType="BQML"))
    with pytest.raises(whe.WheError, match=r"header says.*convert it to NIfTI"):
        whe.process(pet, tmp_path / "a.nii", preset="ct", hu_offset=0)
    whe.convert(pet, tmp_path / "b.nii")
    assert whe.process(tmp_path / "b.nii", tmp_path / "a.nii", preset="ct", hu_offset=0).status == "done"


def test_a_brain_without_its_skull_is_mapped_as_a_head_if_it_is_called_ct(tmp_path):
    brain = np.where(np.isin(head(noise=0), (32, 68)), head(), 0)
    report = whe.process(save_nifti(tmp_path / "sub-1_ct.nii", brain), tmp_path / "b.nii", preset="ct")
    assert any("without its skull" in note for note in report.notes)
    expected = whe.tone_map(brain, spacing=SPACING, preset="ct", region="head", hu_offset=0)
    assert np.array_equal(voxels(tmp_path / "b.nii"), expected)
