"""The queue of fits, the worker that runs them, and the versions that they make."""
