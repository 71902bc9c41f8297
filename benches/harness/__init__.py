"""The benchmarks of the mounted filesystem, and the report on all suites."""
