"""Two processes each hold half of the data, and both get the fit of the whole.

Run without arguments, it starts both on this machine. On a cluster, start `work` on each host.
"""

import pickle
import socket
import subprocess
import sys
import tempfile

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxkde


def half(process):
    """The halves differ, so a fit of one alone would fail the check below."""
    shapes = [(2, 8), (6, 2)][process]
    return np.random.default_rng(process).beta(*shapes, 15_000).astype(np.float32)


def work(address, process):
    jax.distributed.initialize(
        address, num_processes=2, process_id=process, coordinator_bind_address=address
    )
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    data = jax.make_array_from_process_local_data(by_rows, half(process))
    kde = jaxkde.fit(data, (0, 1), bandwidth="bayes", mesh=mesh)

    x = np.linspace(0, 1, 11)
    whole = jaxkde.fit(np.concatenate([half(0), half(1)]), (0, 1), bandwidth="bayes")
    np.testing.assert_allclose(kde.pdf(x), whole.pdf(x), atol=1e-4)
    print(f"process {process}: {kde}")

    # Each process holds half of the fitted rows, so they are gathered to be saved, once.
    gathered = multihost_utils.process_allgather(kde, tiled=True)
    if process == 0:
        with tempfile.TemporaryDirectory() as folder:
            jaxkde.save(f"{folder}/kde.npz", gathered)
            np.testing.assert_allclose(
                jaxkde.load(f"{folder}/kde.npz").pdf(x), whole.pdf(x), atol=1e-4
            )
    with np.testing.assert_raises_regex(ValueError, "process_allgather"):
        pickle.dumps(kde)
    jax.distributed.shutdown()


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, address, str(k)]) for k in range(2)]
    try:
        return any(worker.wait(timeout=300) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    sys.exit(work(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else launch())
