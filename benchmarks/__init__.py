"""jaxkde beside its peers, in one run. Each module is a command: `python -m benchmarks.speed`."""
