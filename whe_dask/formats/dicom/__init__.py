"""DICOM: finding files, reading headers, sorting series, decoding pixels, and writing derived series."""
