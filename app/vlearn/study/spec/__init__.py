"""The tables and keys of the study file."""
