"""No write, replacement or removal reaches a source, whatever links lead there."""

import pytest

import whe_dask as whe
from tests.support.scans import contents, ct, save_nifti
from whe_dask.storage import places
from whe_dask.storage.guard import Guard


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("layout", ["linked back", "one store", "after a copy"])
def test_labels_survive_a_target_that_leads_back_to_them(tmp_path, cli, layout, overwrite):
    source, target = tmp_path / "ds", tmp_path / "ds/mapped"
    save_nifti(source / "imagesTr/a_0000.nii.gz", ct())
    store = tmp_path / "store" if layout == "one store" else source / "labelsTr"
    before = save_nifti(store / "a.nii.gz", (ct() > 0).astype("u1")).read_bytes()
    if layout == "one store":
        (source / "labelsTr").symlink_to(store)
    if layout == "after a copy":
        cli("batch", source, target, "--others", "copy")
        places.remove(str(target / "labelsTr"))
    target.mkdir(exist_ok=True)
    (target / "labelsTr").symlink_to(store)
    message = cli("batch", source, target, "--others", "link", *["--overwrite"] * overwrite, code=3).err
    assert "would overwrite or change" in message and "--overwrite" not in message
    assert not (store / "a.nii.gz").is_symlink() and contents(store) == {
        store.joinpath("a.nii.gz").relative_to(store): before
    }


def test_every_entry_on_the_way_to_a_source_is_kept(tmp_path):
    for folder in ("in", "out", "store"):
        (tmp_path / folder).mkdir()
    (tmp_path / "store/real").write_text("data")
    for link, to in {
        "in/a": "../out/hop",
        "out/hop": "../store/real",
        "in/b": "../out/later",
        "out/own": "../in/a",
    }.items():
        (tmp_path / link).symlink_to(to)
    (tmp_path / "out/hard").hardlink_to(tmp_path / "store/real")
    with Guard([str(tmp_path / "in/a"), str(tmp_path / "in/b")], [str(tmp_path / "in")]).standing():
        for name in ("out/hop", "store/real", "store", "out", "in/new", "out/later", "out/later/below"):
            for change in (places.remove, lambda place: places.write(place, b"x")):
                with pytest.raises(whe.WheError, match="would overwrite or change"):
                    change(str(tmp_path / name))
        for name in ("out/own", "out/hard", "store/new"):
            places.write(str(tmp_path / name), b"x")
    assert (tmp_path / "in/a").read_text() == "data"


@pytest.mark.parametrize("scheme", ["file://", "FILE://", "file://localhost", "file:", "local://"])
def test_a_file_url_gets_the_guard_of_its_path(tmp_path, scheme):
    source = save_nifti(tmp_path / "a.nii", ct())
    with pytest.raises(whe.WheError, match="would overwrite or change"):
        whe.process(source, f"{scheme}{source}", overwrite=True)
