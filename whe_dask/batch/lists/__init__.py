"""Lists of files in a dataset, such as dataset.json: reading them, and making them fit the results."""
