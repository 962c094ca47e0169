"""Where the plain JAX samplers run: the device, the layout of the chains, and the precision."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mbym_jax.errors import InputError
from mbym_jax.settings import SamplerSettings

# Each chain has a core, so an operation that XLA split over threads would wait for a busy one.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The name of the axis along which a device's chains lie.
BATCH = "batch"


@contextmanager
def on_host() -> Iterator[None]:
    """Work in double precision on the CPU. The settings belong to the calling thread."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def quick_compilation() -> dict[str, Any]:
    """Those that this XLA knows of some options for the CPU, which suit a program of many small operations."""
    options = {
        # These two halve the time to compile.
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
    }
    return _known(options) | plain_products()


def quickly(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is called too seldom to repay the compiler's care."""
    return jax.jit(function, compiler_options=quick_compilation())


def plain_products() -> dict[str, Any]:
    """The option, if this XLA has it, that keeps a library to products. It is slow at what it would fuse with them."""
    return _known({"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"})


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    try:
        with on_host():
            jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def share_gpu() -> None:
    """Have JAX take a GPU's memory as it is needed, and not three quarters at once. It must not have started yet."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices_of(kind: str) -> list[Any]:
    """All devices of this kind. There is at least one."""
    try:
        return jax.devices(kind)
    except RuntimeError as error:
        install = 'Install the extra, as in pip install ".[cuda]"' if kind == "gpu" else 'Install "jax[tpu]"'
        raise InputError(
            f'device = "{kind}", but JAX finds no {kind.upper()} here. {install}, and check the driver. '
            'Or set device = "cpu".'
        ) from error


class Placement(NamedTuple):
    """The keys ``device``, ``chain_method`` and ``precision``."""

    device: str = "cpu"
    chain_method: str = "parallel"
    precision: str = "float64"

    @classmethod
    def of(cls, settings: SamplerSettings) -> "Placement":
        """With the layout that suits the device, if none is given. The device need not be on this machine."""
        chain_method = settings.chain_method or ("parallel" if settings.device == "cpu" else "sharded")
        return cls(settings.device, chain_method, settings.precision)

    def groups(self, chains: int) -> list[list[int]]:
        """The chains that advance together."""
        return [[chain] for chain in range(chains)] if self.chain_method == "parallel" else [list(range(chains))]


class Compiled(NamedTuple):
    """A step for a group of chains, and the devices that hold its two arguments."""

    function: Any
    chain_home: Any
    shared_home: Any


class Stepper:
    """Runs ``step(chain, shared)`` for a group of chains. Arguments and results are trees of NumPy arrays.

    ``options`` are the compiler's.
    """

    def __init__(
        self, step: Callable[[Any, Any], Any], placement: Placement, options: dict[str, Any] | None = None
    ) -> None:
        self._step, self._placement, self._options = step, placement, options
        self._devices = devices_of(placement.device)
        self._programs: dict[int, Compiled] = {}

    def program(self, chains: int) -> Compiled:
        """For a group of so many chains."""
        if chains not in self._programs:
            layout, first = self._placement.chain_method, self._devices[0]
            step = self._step if layout == "parallel" else jax.vmap(self._step, (0, None), axis_name=BATCH)
            # In single precision an accelerator would otherwise multiply matrices in TF32 or bfloat16.
            step = jax.default_matmul_precision("highest")(step)
            homes = first, first
            count = max(count for count in range(1, len(self._devices) + 1) if chains % count == 0)
            if layout == "sharded" and count > 1:
                # Each device grows its own trees, and waits for no other until the transition ends.
                mesh, by_chain, shared = (
                    Mesh(self._devices[:count], ("chain",)),
                    PartitionSpec("chain"),
                    PartitionSpec(),
                )
                step = jax.shard_map(step, mesh=mesh, in_specs=(by_chain, shared), out_specs=by_chain, check_vma=False)
                homes = NamedSharding(mesh, by_chain), NamedSharding(mesh, shared)
            self._programs.setdefault(chains, Compiled(jax.jit(step, compiler_options=self._options), *homes))
        return self._programs[chains]

    def bound(self, shared: Any, chains: int) -> Callable[[Sequence[Any]], list[Any]]:
        """The function from each chain's argument to its result. ``shared`` goes to the devices once."""
        program, chain_home, shared_home = self.program(chains)
        double = self._placement.precision == "float64"

        def cast(part: np.ndarray) -> np.ndarray:
            narrow = {"f": np.float32, "i": np.int32}.get(part.dtype.kind, part.dtype)
            return part if double else part.astype(narrow)

        with jax.enable_x64(double):
            shared = jax.device_put(jax.tree.map(lambda part: cast(np.asarray(part)), shared), shared_home)

        def step(of_chains: Sequence[Any]) -> list[Any]:
            parallel = self._placement.chain_method == "parallel"
            given = jax.tree.map(lambda *parts: cast(np.asarray(parts[0] if parallel else parts)), *of_chains)
            with jax.enable_x64(double):
                results = jax.tree.map(np.asarray, program(jax.device_put(given, chain_home), shared))
            return (
                [results] if parallel else [jax.tree.map(lambda part, at=at: part[at], results) for at in range(chains)]
            )

        return step
