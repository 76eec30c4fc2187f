"""jaxkde beside its peers, in one run. Each module is a command: `python -m benchmarks.speed`."""

import os

# The times of compiling must not depend on what earlier runs have kept.
os.environ.setdefault("JAXKDE_CACHE_DIR", "off")
