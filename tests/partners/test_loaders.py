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


def test_a_plane_that_resampling_chose_is_said_once(tmp_path, caplog):
    from monai.transforms import LoadImage, Spacing

    from whe_dask.monai import ToneMap

    image = LoadImage(ensure_channel_first=True)(save_nifti(tmp_path / "a.nii", torso((12, 96, 96))))
    resampled, transform = Spacing((2, 3, 3))(image), ToneMap("ct")
    for each in (ToneMap("ct", axis=2)(resampled), transform(image), transform(resampled), transform(resampled)):
        assert each.max() <= 1
    assert caplog.text.count("Mapping sagittal planes") == 1 and "axis=2" in caplog.text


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
