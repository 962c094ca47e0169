"""``mbym check``."""

from argparse import Namespace
from functools import partial

from mbym_jax.cli.process import configure_jax
from mbym_jax.errors import counted
from mbym_jax.runs.config_file import read_config
from mbym_jax.runs.plans import Job, read_job


def run(arguments: Namespace) -> int:
    """Do all that ``mbym fit`` does before it samples."""
    configure_jax()
    for path in arguments.configs:
        problem = read_job(
            Job(str(path), partial(read_config, path, arguments.run_r), None), here=True, extend=False
        ).problem
        graph = problem.dataset.graph
        print(*problem.dataset.read, sep="\n")
        print(f"The graph has {counted(graph.n, 'area')} and {counted(graph.n_edges, 'edge')}.")
        print(f"{path} can be fitted. Nothing was sampled.")
    return 0
