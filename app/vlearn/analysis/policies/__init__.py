"""A fitted policy, and how it is served."""
