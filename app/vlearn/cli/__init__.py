"""The vlearn command."""
