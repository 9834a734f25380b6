"""`whe view` and the napari plug-in. Only `dock`, `controls` and `background` need Qt."""
