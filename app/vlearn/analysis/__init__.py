"""Fit, evaluate and serve policies."""
