"""Run tasks in this process, in several, or on a Dask cluster."""

import multiprocessing
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from mbym_jax.data.dataset import Dataset
from mbym_jax.errors import InputError, logger, notice
from mbym_jax.runs.continuing.identity import deciding_versions
from mbym_jax.runs.problem import Problem, assemble
from mbym_jax.sampling.devices import share_gpu
from mbym_jax.settings import KEYS, Settings
from mbym_jax.settings.settings import structures_among

Name = TypeVar("Name", bound=Hashable)
CONNECT_SECONDS = 15


class Parcel(NamedTuple):
    """A checked problem on its way to another process, which need not see its files."""

    settings: Settings
    dataset: Dataset
    versions: dict[str, str]

    @classmethod
    def of(cls, problem: Problem) -> "Parcel":
        """The tables and maps that the settings hold are in the dataset, so they travel once."""
        values = problem.settings.keywords()
        sources = {name: key.recorded(values[name]) for name, key in KEYS.items() if key.about.is_file}
        if objects := problem.settings.data.objects:
            # The code of a user's structure is in no dataset.
            sources["objects"] |= {name: objects[name] for name in structures_among(sources["objects"])}
        return cls(problem.settings.updated(**sources), problem.dataset, deciding_versions())

    def unpack(self) -> Problem:
        """The problem, if this process would give the draws that the sender's would."""
        for name, here in deciding_versions().items():
            if here != self.versions.get(name):
                raise InputError(
                    f"a worker has {name} {here}, and the machine that sent the fit has {self.versions.get(name)}, "
                    "so their draws would differ. Install the same versions on both."
                )
        share_gpu()
        threadpool_limits(1)  # for good: a worker's other threads may be in the middle of a fit
        return assemble(self.settings, self.dataset)


class Workers(NamedTuple):
    """A Dask ``client``, or else a number of ``processes`` on this machine, each of which first calls ``prepare``."""

    client: Any = None
    processes: int = 1
    prepare: Callable[[], None] | None = None

    @classmethod
    def checked(cls, client: Any, count: int | None, prepare: Callable[[], None] | None = None) -> "Workers":
        """From the arguments ``client`` and ``workers``."""
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if client is not None and count is not None:
            raise InputError("workers counts processes on this machine, so it does not go with a scheduler.")
        if count is not None and (isinstance(count, bool) or not isinstance(count, int) or count < 1):
            raise InputError(f"workers = {count} should be a whole number, at least 1.")
        share_gpu()  # this process checks the models, and so starts JAX too
        return cls(client, count or 1, prepare)

    @property
    def here(self) -> bool:
        """Whether tasks run in the calling process."""
        return self.client is None and self.processes == 1

    def completed(self, tasks: Mapping[Name, Callable[[], Any]]) -> Iterator[tuple[Name, Callable[[], Any]]]:
        """Each task as it ends, with the function that returns its result or raises its error."""
        if self.here or not tasks:
            yield from tasks.items()
        elif self.client is not None:
            yield from self._on_cluster(tasks)
        else:
            # JAX cannot be forked.
            context, count = multiprocessing.get_context("spawn"), min(self.processes, len(tasks))
            pool = futures.ProcessPoolExecutor(count, context, _start_process, (self.prepare,))
            try:
                names = {pool.submit(task): name for name, task in tasks.items()}
                for future in futures.as_completed(names):
                    yield names.pop(future), future.result
            finally:
                pool.shutdown(cancel_futures=True)

    def _on_cluster(self, tasks: Mapping[Name, Callable[[], Any]]) -> Iterator[tuple[Name, Callable[[], Any]]]:
        """Each task holds its own data, so Dask can run it again when its worker is lost."""
        from distributed import as_completed

        if not self.client.nthreads():
            notice("The scheduler has no workers yet. The fits will start when one joins.")
        names = {self.client.submit(task, pure=False): name for name, task in tasks.items()}
        try:
            for future in as_completed(names, loop=self.client.loop):
                yield names.pop(future), future.result
                future.release()
        finally:
            if names and self.client.status == "running":
                self.client.cancel(list(names))


def reason_of(name: str, error: BaseException) -> str:
    """Why one fit of many failed, on one line. The user is told at once."""
    reason = " ".join((str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}").split())
    notice(f"{name} failed: {reason}")
    return reason


def _start_process(prepare: Callable[[], None] | None) -> None:
    share_gpu()
    logger.disabled = True  # the first process has given every notice
    if prepare:
        prepare()


@contextmanager
def connection(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at ``address``, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the extra, as in pip install ".[dask]".') from None
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f'no Dask scheduler answers at "{address}" ({error}). Give the address that it printed, as in '
            "tcp://HOST:8786."
        ) from error
    with client:
        yield client
