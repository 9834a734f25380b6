"""DICOM series, built with pydicom and recoded with GDCM."""

import zipfile

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

PATIENT = "Testpatient^Secret"
RECODED = {
    "rle": uid.RLELossless,
    "jpeg-lossless": uid.JPEGLosslessSV1,
    "jpeg-ls": uid.JPEGLSLossless,
    "jpeg-2000": uid.JPEG2000Lossless,
}
SYNTAXES = {
    "implicit": uid.ImplicitVRLittleEndian,
    "big-endian": uid.ExplicitVRBigEndian,
    "deflated": uid.DeflatedExplicitVRLittleEndian,
    **RECODED,
}


def dataset(stored, position, series=2, **tags):
    """A CT image of the `stored` values; a tag of None is left out."""
    stored = np.asarray(stored)
    ds = Dataset()
    ds.file_meta = FileMetaDataset()
    ds.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    standard = {
        **{
            "SOPClassUID": uid.CTImageStorage,
            "SOPInstanceUID": uid.generate_uid(entropy_srcs=[str((position, series))]),
        },
        **{"StudyInstanceUID": "1.2.826.0.1.7", "SeriesInstanceUID": f"1.2.826.0.1.7.{series}", "SeriesNumber": series},
        **{"FrameOfReferenceUID": "1.2.826.0.1.8", "Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]},
        **{"PatientName": PATIENT, "PatientID": "SECRET-1", "SeriesDescription": f"Series {series}"},
        **{"ImagePositionPatient": [round(float(each), 6) for each in position], "PixelSpacing": [0.75, 0.75]},
        **{
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "SliceThickness": 5,
            "RescaleSlope": 1,
            "RescaleIntercept": 0,
        },
        **{"Rows": stored.shape[-2], "Columns": stored.shape[-1], "SamplesPerPixel": 1, "BitsAllocated": 16},
        **{"BitsStored": 16, "HighBit": 15, "PixelRepresentation": int(stored.dtype.kind == "i")},
        "PhotometricInterpretation": "MONOCHROME2",
    }
    for keyword, value in (standard | tags).items():
        if value is not None:
            setattr(ds, keyword, value)
    ds.add_new("PixelData", "OW", stored.astype(f"<{stored.dtype.kind}2").tobytes())
    return ds


def slices(values, heights=None, **tags):
    """The geometry of `scans.LPS`, unless `heights` says otherwise."""
    heights = -30 + 2.5 * np.arange(len(values)) if heights is None else heights
    return [dataset(plane, (-10, -20, z), **tags) for plane, z in zip(values, heights, strict=True)]


def enhanced(values):
    """One multi-frame image, with its frames from the top down."""

    def item(**tags):
        ds = Dataset()
        ds.update(tags)
        return [ds]

    absent = dict.fromkeys(("ImageOrientationPatient", "PixelSpacing", "RescaleSlope", "RescaleIntercept"))
    stored = (values[::-1] + 1024).astype(np.uint16)
    ds = dataset(stored, (0, 0, 0), SOPClassUID=uid.EnhancedCTImageStorage, NumberOfFrames=len(values), **absent)
    del ds.ImagePositionPatient
    ds.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
        PixelMeasuresSequence=item(PixelSpacing=[0.75, 0.75], SliceThickness=2.5),
        PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-1024, RescaleType="HU"),
    )
    ds.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=item(ImagePositionPatient=[-10, -20, -30 + 2.5 * z]))[0]
        for z in reversed(range(len(values)))
    ]
    return ds


def save(folder, datasets, syntax=None, name="{}.dcm"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, ds in enumerate(datasets):
        path = folder / name.format(number)
        if syntax and syntax not in RECODED:
            ds.file_meta.TransferSyntaxUID = SYNTAXES[syntax]
        if syntax == "big-endian":
            ds.PixelData = np.frombuffer(ds.PixelData, "<u2").astype(">u2").tobytes()
        pydicom.dcmwrite(path, ds, enforce_file_format=True)
        if syntax in RECODED:
            recode(path, RECODED[syntax])
    return folder


def recode(path, syntax):
    import gdcm

    reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
    reader.SetFileName(str(path))
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(gdcm.TransferSyntax.GetTSType(syntax)))
    change.SetInput(reader.GetImage())
    assert change.Change()
    ds = pydicom.dcmread(path)
    writer.SetFileName(str(path))
    writer.SetFile(reader.GetFile())
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    # GDCM rewrites the geometry too; only its pixels are wanted.
    ds["PixelData"], ds.file_meta.TransferSyntaxUID = pydicom.dcmread(path)["PixelData"], syntax
    ds.save_as(path)


def zipped(folder):
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.iterdir()):
            archive.write(file, f"export/{file.name}")
        archive.writestr("__MACOSX/export/._0.dcm", b"resource fork")
    return path
