"""Several processes, each fitting its own cohorts, with `jax.distributed`.

Run without arguments, this starts two processes on this machine. On a cluster, run it on each
machine as `python two_machines.py COORDINATOR:PORT RANK COUNT`.
"""

import socket
import subprocess
import sys

COHORTS = 1000


def work(coordinator: str, rank: int, count: int) -> None:
    import jax
    import numpy as np

    import hbjax as hb

    jax.config.update("jax_enable_x64", True)
    # Fits never communicate, so the CPU's collectives, which open sockets of their own, stay off.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # By default JAX would listen on every interface, and probe for a cloud cluster.
    jax.distributed.initialize(
        coordinator,
        count,
        rank,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((jax.device_count(),), ("cohorts",))

    hazard = (1.0 + rank) / (3.0 + rank + np.arange(12))
    rng = np.random.default_rng(rank)
    active = [np.full(COHORTS, 5000.0)]
    for leaving in hazard:
        active.append(rng.binomial(active[-1].astype(int), 1 - leaving).astype(float))
    table = np.stack(active, axis=1)

    # Each process passes its own data sets, and gets its own fits.
    own = hb.fit(hb.HarmonicTrials, hb.WaitingTimes.from_survivors(table), mesh=mesh)
    print(f"process {rank}: median w1 {np.median(own.params['w1']):.1f}", flush=True)
    jax.distributed.shutdown()


def launch(count: int) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(r), str(count)])
        for r in range(count)
    ]
    try:
        return max(abs(worker.wait(timeout=300)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(launch(2))
    work(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
