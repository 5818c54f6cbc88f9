"""A world made from the log of an earlier study."""
