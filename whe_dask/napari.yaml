name: whe-dask
display_name: whe-dask
contributions:
  commands:
    - id: whe-dask.get_reader
      title: Open a scan
      python_name: whe_dask.viewing.live.reader:get_reader
    - id: whe-dask.dock
      title: Tone mapping
      python_name: whe_dask.viewing.live.dock:Dock
  readers:
    - command: whe-dask.get_reader
      accepts_directories: true
      filename_patterns:
        ["*.zarr", "*.zarr.zip", "*.ozx", "*.nii", "*.nii.gz", "*.hdr", "*.img", "*.hdr.gz", "*.img.gz", "*.nrrd",
         "*.nhdr", "*.mha", "*.mhd", "*.dcm", "*.ima", "*.zip", "DICOMDIR", "*.tif", "*.tiff",
         # DICOM without an extension: no dot near the end, or a number after the last one.
         "[!.]", "[!.][!.]", "[!.][!.][!.]", "[!.][!.][!.][!.]", "*[!.][!.][!.][!.][!.]", "*.[0-9]", "*[.0-9][0-9][0-9]"]
  widgets:
    - command: whe-dask.dock
      display_name: Tone mapping
