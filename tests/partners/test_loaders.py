"""Real MONAI and TorchIO pipelines on a Decathlon layout."""

import importlib
import json
import pickle

import nibabel as nib
import numpy as np
import pytest

import whe_dask as whe
from tests.support.scans import LPS, STORAGE, save_nifti, torso, voxels

pytestmark = pytest.mark.xdist_group("torch")


@pytest.fixture
def dataset(tmp_path):
    """Its cases, and for each what `whe map` gives, turned to RAS."""
    cases, expected = [], []
    for seed, (name, storage) in enumerate(STORAGE.items()):
        values = torso((8, 60, 52), seed=seed)
        for folder, own in (("imagesTr", values), ("labelsTr", (values > 300).astype(np.uint8))):
            (tmp_path / folder).mkdir(exist_ok=True)
            nib.save(nib.Nifti1Image(own.T, LPS).as_reoriented(storage), tmp_path / folder / f"{name}.nii.gz")
        cases.append({"image": f"./imagesTr/{name}.nii.gz", "label": f"./labelsTr/{name}.nii.gz"})
        whe.process(tmp_path / cases[-1]["image"], tmp_path / f"{name}.nii", preset="all-in-one", dtype="float32")
        expected.append(nib.as_closest_canonical(nib.load(tmp_path / f"{name}.nii")).get_fdata())
    (tmp_path / "dataset.json").write_text(json.dumps({"training": cases}))
    return cases, expected


def test_monai(tmp_path, dataset):
    from monai import data, transforms

    from whe_dask.monai import ToneMap, ToneMapd

    keys = ["image", "label"]
    steps = [
        transforms.LoadImaged(keys, ensure_channel_first=True),
        transforms.Orientationd(keys, "RAS"),
        pickle.loads(pickle.dumps(ToneMapd("image", preset="all-in-one"))),
        transforms.SpatialCropd(keys, roi_start=(4, 5, 1), roi_end=(40, 50, 7)),
    ]
    cases = data.Dataset(data.load_decathlon_datalist(tmp_path / "dataset.json"), transforms.Compose(steps))
    for batch, expected in zip(data.DataLoader(cases, num_workers=2), dataset[1], strict=True):
        image, label = batch["image"], batch["label"]
        assert np.allclose(image[0, 0], expected[4:40, 5:50, 1:7], atol=1e-5)
        assert image.numpy().dtype == np.float32 and np.allclose(image.affine, label.affine)
        assert "imagesTr" in image.meta["filename_or_obj"][0] and set(np.unique(label)) == {0, 1}
    plane = torso()[0]
    assert np.allclose(ToneMap()(plane[None])[0], whe.tone_map(plane, dtype="float32"), atol=1e-5)


def test_torchio(tmp_path, dataset):
    import torchio as tio

    from whe_dask.torchio import ToneMap

    subjects = [
        tio.Subject(image=tio.ScalarImage(tmp_path / case["image"]), label=tio.LabelMap(tmp_path / case["label"]))
        for case in dataset[0]
    ]
    steps = tio.Compose([tio.ToCanonical(), pickle.loads(pickle.dumps(ToneMap(preset="all-in-one"))), tio.Crop(1)])
    loader = tio.SubjectsLoader(tio.SubjectsDataset(subjects, steps), num_workers=2)
    for batch, expected in zip(loader, dataset[1], strict=True):
        assert np.allclose(batch["image"]["data"][0, 0], expected[1:-1, 1:-1, 1:-1], atol=1e-5)
        assert set(np.unique(batch["label"]["data"])) == {0, 1}
    once = steps(subjects[0])
    assert np.array_equal(once.get_composed_history()(subjects[0]).image.data, once.image.data)


def test_monai_without_the_channel_first(tmp_path):
    from monai.transforms import LoadImage

    from whe_dask.monai import ToneMap

    for values in (torso(), np.stack([torso(), torso(seed=1)])):
        whe.process(save_nifti(tmp_path / "a.nii", values), tmp_path / "b.nii", preset="ct", overwrite=True)
        result = ToneMap("ct", dtype="uint8")(LoadImage()(tmp_path / "a.nii"))
        assert np.array_equal(np.asarray(result).T, voxels(tmp_path / "b.nii"))


def test_the_plane_follows_the_affine(tmp_path, caplog):
    import torchio as tio
    from monai.transforms import LoadImage, Orientation, Spacing

    from whe_dask import monai, torchio

    source = save_nifti(tmp_path / "a.nii", torso((12, 96, 96)))
    image, transform = LoadImage(ensure_channel_first=True)(source), monai.ToneMap("ct")
    resampled, turn = Spacing((2, 3, 3))(image), Orientation("SPL")
    assert np.array_equal(transform(resampled), monai.ToneMap("ct", axis=2)(resampled))
    assert np.allclose(transform(turn(image)), turn(transform(image)), atol=0.01)
    resampled = tio.Resample((2, 3, 3))(tio.ScalarImage(source))
    assert np.array_equal(torchio.ToneMap("ct")(resampled).data, torchio.ToneMap("ct", axis=2)(resampled).data)
    assert "planes" not in caplog.text
    monai.ToneMap("ct", axis=2)(turn(image))
    assert "axis=2 maps sagittal planes here. Leave it out for axial ones" in caplog.text
    transform(torso().T[None]), transform(torso().T[None])
    assert caplog.text.count("no affine, so slices are taken along its last axis") == 1


def test_a_coronal_file_keeps_its_plane(tmp_path):
    import torchio as tio
    from monai.transforms import LoadImage

    from whe_dask import monai, torchio

    source = save_nifti(tmp_path / "a.nii", torso(), LPS[[0, 2, 1, 3]])
    whe.process(source, tmp_path / "b.nii", preset="ct", dtype="float32")
    expected = nib.load(tmp_path / "b.nii").get_fdata()
    assert np.array_equal(monai.ToneMap("ct")(LoadImage()(source)), expected)
    assert np.array_equal(torchio.ToneMap("ct")(tio.ScalarImage(source)).data[0], expected)


@pytest.mark.parametrize("offset", ["auto", 0])
def test_pet_beside_ct_is_not_mapped_without_a_word(offset, caplog):
    from whe_dask.monai import ToneMap

    pet = np.random.default_rng(0).gamma(1, 1, torso().shape) * (torso() > -500)
    both = np.stack([torso().T, pet.T]).astype(np.float32)
    with pytest.raises(whe.WheError, match=r"Channel 1 is not HU.*channels=\[0\]"):
        ToneMap("ct", hu_offset=offset)(both)
    assert np.array_equal(ToneMap("ct", hu_offset=offset, channels=[0])(both)[1], both[1])
    ToneMap()(both)
    assert "Channel 1 is not CT" in caplog.text


def test_other_channels_pass_through_and_torchio_gives_json():
    import torch
    import torchio as tio

    from whe_dask import monai, torchio

    pet = np.random.default_rng(0).random(torso().shape)
    both = torch.tensor(np.stack([pet.T, torso().T]), dtype=torch.float32)
    config = json.loads(json.dumps(torchio.ToneMap("ct", channels=1, strength=0.8).to_hydra_config()))
    module, _, name = config.pop("_target_").rpartition(".")
    again = getattr(importlib.import_module(module), name)(**config)
    expected = whe.tone_map(torso(), preset="ct", strength=0.8, dtype="float32")
    for result in (again(tio.ScalarImage(tensor=both)).data, monai.ToneMap("ct", channels=[1], strength=0.8)(both)):
        assert np.array_equal(result[0], both[0]) and np.array_equal(np.asarray(result[1]).T, expected)
    with pytest.raises(whe.WheError, match="the image has 2"):
        monai.ToneMap("ct", channels=2)(both)


def test_a_tint_gives_three_channels(tmp_path):
    import torchio as tio
    from monai import transforms

    from whe_dask import monai, torchio

    source = save_nifti(tmp_path / "a.nii", torso())
    expected = whe.tone_map(torso(), spacing=0.75, preset="ct-colour", dtype="float32").T
    assert np.array_equal(torchio.ToneMap("ct-colour")(tio.ScalarImage(source)).data, expected)
    load, tint, ensure = transforms.LoadImage(), monai.ToneMap("ct-colour"), transforms.EnsureChannelFirst()
    for steps in ([load, ensure, tint], [load, tint, ensure]):
        assert np.array_equal(transforms.Compose(steps)(source), expected)
    pet = np.ones(torso().T.shape, np.float32)
    both = monai.ToneMap("ct-colour", channels=1, axis=2)(np.stack([pet, torso().T]))
    assert np.array_equal(both[0], pet) and np.allclose(
        both[1:], whe.tone_map(torso(), preset="ct-colour", dtype="float32").T, atol=1e-5
    )


@pytest.mark.parametrize("suffix", ["nii.gz", "nrrd"])
@pytest.mark.parametrize("library", ["torchio", "monai"])
def test_a_colour_result_is_loaded(tmp_path, suffix, library):
    import torchio as tio
    from monai.transforms import LoadImage

    whe.process(
        source := save_nifti(tmp_path / "a.nii", torso()), target := tmp_path / f"b.{suffix}", preset="ct2-colour"
    )
    load = tio.ScalarImage
    if library == "monai":
        pytest.importorskip("itk", reason="needs itk, which is large; scripts/check_versions installs it")
        load = LoadImage(reader="ITKReader", ensure_channel_first=True)
    image = load(target)
    assert np.array_equal(image.data, voxels(target).T) and np.allclose(image.affine, nib.load(source).affine)
