"""A module or package for each format, behind one `Volume` type. No tone mapping."""
