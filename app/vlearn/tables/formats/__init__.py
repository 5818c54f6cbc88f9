"""Each kind of file, as headers and columns."""
