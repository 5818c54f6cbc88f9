"""The study file, and the way from logged rows to arrays."""
