"""Scans with a known organ, and its label map under the headers that real ones have."""

import nibabel as nib
import numpy as np

from tests.support.scans import LPS, STORAGE, torso

ORGAN = 1500
BY_VOXEL = ("identity", "no orientation", "shifted", "mirrored about its origin", "other spacing", "stale sform")
BY_GEOMETRY = ("cropped",)
HEADERS = ("same", "flipped", "exchanged", *BY_VOXEL, *BY_GEOMETRY)


def marked_scan(seed=0, shape=(8, 40, 36)):
    """A scan and the label map of its organ, which is off every axis of symmetry and differs from slice to slice."""
    rng, values, labels = np.random.default_rng(seed), torso(shape, seed=seed), np.zeros(shape, np.uint8)
    top, left = rng.integers(6, 11, 2)
    for z in range(1, shape[0] - 2):
        labels[z, top : top + 3 + z, left : left + 6] = 1
    values[labels > 0] = ORGAN + rng.integers(-20, 20, np.count_nonzero(labels))
    return values, labels


def save_labels(path, values, header, affine=LPS):
    """Save `values`, which were drawn on a scan with this `affine`, in the way that `header` names."""
    image = nib.Nifti1Image(values.T, affine)
    flipped = image.as_reoriented([[0, 1], [1, -1], [2, 1]])
    wrong = {
        "identity": np.eye(4),
        "no orientation": None,
        "shifted": affine @ nib.affines.from_matvec(np.eye(3), (2, 0, 0)),
        "mirrored about its origin": affine * [-1, 1, 1, 1],
        "other spacing": affine * [2, 2, 0.5, 1],
    }
    if header in wrong:
        image = nib.Nifti1Image(values.T, wrong[header])
    elif header == "stale sform":
        image.set_qform(affine, 1)
        image.set_sform(flipped.affine, 1)
    elif header == "cropped":
        image = image.slicer[2:-3, 1:-2, 1:]
    elif header != "same":
        image = flipped if header == "flipped" else image.as_reoriented(STORAGE["sagittal"])
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


# The paths of a scan and of its label map, for a case's number.
STYLES = {
    "Decathlon": ("imagesTr/liver_{}", "labelsTr/liver_{}"),
    "nnU-Net": ("imagesTr/case_{:03d}_0000", "labelsTr/case_{:03d}"),
    "FLARE": ("images/FLARE22_Tr_{:04d}_0000", "labels/FLARE22_Tr_{:04d}"),
    "ATM": ("imagesTr/ATM_{:03d}_0000", "labelsTr/ATM_{:03d}_0000"),
    "AMOS": ("imagesTr/amos_{:04d}", "labelsTr/amos_{:04d}"),
    "MosMed": ("studies/CT-1/study_{:04d}", "masks/study_{:04d}_mask"),
    "Pancreas-CT": ("data/PANCREAS_{:04d}", "TCIA_pancreas_labels-02-05-2017/label{:04d}"),
    "Pancreas-CT as exported": ("PANCREAS_{0:04d}/11-24-2015-PANCREAS{0:04d}/Pancreas-99{0}67", "labels/label{:04d}"),
    "BTCV": ("img/img{:04d}", "label/label{:04d}"),
    "LiTS": ("volume-{}", "segmentation-{}"),
    "LiTS in parts": ("volume_pt1/volume-{}", "segmentations/segmentation-{}"),
    "CT-ORG": ("volume-{}", "labels-{}"),
    "KiTS": ("case_{:05d}/imaging", "case_{:05d}/segmentation"),
    "KiTS instances": ("case_{:05d}/imaging", "case_{:05d}/instances/kidney_instance-1_annotation-2"),
    "TotalSegmentator": ("s{:04d}/ct", "s{:04d}/segmentations/rib_left_1"),
    "AbdomenAtlas": ("ct/BDMAP_{:08d}/ct", "masks/BDMAP_{:08d}/segmentations/liver"),
    "VerSe": ("rawdata/sub-v{0:03d}/sub-v{0:03d}_ct", "derivatives/sub-v{0:03d}/sub-v{0:03d}_seg-vert_msk"),
    "CTPelvic1K": ("data/CLINIC_{:04d}_data", "masks/CLINIC_{:04d}_mask_4label"),
    "COVID-19-20": ("Train/volume-covid19-A-{:04d}_ct", "Train/volume-covid19-A-{:04d}_seg"),
    "COVID-19-CT-Seg": ("COVID-19-CT-Seg_20cases/coronacases_org_{:03d}", "Lung_Mask/coronacases_{:03d}"),
    "RibFrac": ("Part1/RibFrac{}-image", "Part1/RibFrac{}-label"),
    "SegTHOR": ("train/Patient_{0:02d}/Patient_{0:02d}", "train/Patient_{:02d}/GT"),
    "HECKTOR": ("imagesTr/CHUM-{:03d}__CT", "labelsTr/CHUM-{:03d}"),
    "LUNA16": ("subset0/1.3.6.1.4.{}", "seg-lungs-LUNA16/1.3.6.1.4.{}"),
    "SLIVER07": ("scan/liver-orig{:03d}", "label/liver-seg{:03d}"),
    "PARSE": ("PA{0:06d}/image/PA{0:06d}", "PA{0:06d}/label/PA{0:06d}"),
    "ImageCAS": ("1-200/{}.img", "1-200/{}.label"),
}
