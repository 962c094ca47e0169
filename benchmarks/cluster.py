"""Twenty fits of simulated SIDS data on one Dask worker and on two, each worker held to one core.

    python benchmarks/cluster.py [--fits 20]

Run it with nothing else running. Workers start afresh, so the times include their imports and compilation.
"""

import argparse
import os
import tempfile
import time

from distributed import Client, LocalCluster

import mbym_jax as mb


def hold_to(core: int) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=20)
    table, graph = mb.load_sids()
    model = {"formula": "SID ~ 1 + NWPROP", "graph": graph, "area": "FIPS", "outcome": "PERIOD", "expected": "EXP"}
    truth = {"intercept": -0.5, "fixed": 1.4, "sigma": 0.35, "correlation": 0.4, "phi": 0.5}
    data = mb.simulate(table=table, simulations=parser.parse_args().fits, **model, **truth)
    fits = {
        f"fit{at}": model | {"table": own.table, "preset": "bigdm", "method": "sparse"} for at, own in enumerate(data)
    }

    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print("| Workers | Seconds | Slowest fit, s | Median fit, s | Converged |\n" + "|---" * 5 + "|")
    for count in (1, 2):
        cluster = LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address="127.0.0.1:0")
        with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as out:
            for worker, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
                client.run(hold_to, core, workers=[worker])
            began = time.perf_counter()
            summary = mb.fit_many(fits, out=out, client=client, progress=False).summary()
            seconds, each = time.perf_counter() - began, summary["seconds"]
        converged = (summary["status"] == "converged").sum()
        print(f"| {count} | {seconds:.0f} | {each.max():.1f} | {each.median():.1f} | {converged} |", flush=True)


if __name__ == "__main__":
    main()
