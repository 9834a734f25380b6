"""Looking at results: previews, the batch index, the demo and the napari plug-in."""
