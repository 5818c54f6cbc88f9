"""Logged rows as arrays."""
