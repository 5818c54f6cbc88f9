"""A study file, drafted from a data file."""
