from tests.harness.clock import clock  # noqa: F401
