"""Claim a folder for results, and fill it all at once or not at all."""

import json
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from mbym_jax.errors import InputError, first_few, notice
from mbym_jax.files import flush, write_atomically


def _holds_results(folder: Path, marker: str) -> bool:
    try:
        return "format_version" in json.loads((folder / marker).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False


class Destination:
    """A folder for results. Work in progress lives beside it, in ``<folder>.partial``.

    Parameters
    ----------
    marker
        The JSON file by which earlier results of this kind are known.
    owned
        The files that describe those results, and so go when they are replaced. All others are kept.
    """

    def __init__(self, folder: str | Path, overwrite: bool, marker: str, owned: Collection[str]) -> None:
        self.name, self.folder = str(folder), Path(folder).resolve()
        self.work = self.folder.with_name(self.folder.name + ".partial")
        self._overwrite, self._marker, self._owned = overwrite, marker, owned

    def check(self) -> None:
        """Refuse a folder whose contents would be lost."""
        if not self.folder.exists():
            self._finish_replacing()
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.name} is a file. Choose a folder for the results.")
        if Path.cwd().is_relative_to(self.folder):
            raise InputError(f"{self.name} holds the current directory. Choose a new folder for the results.")
        if _holds_results(self.folder, self._marker):
            if not self._overwrite:
                raise InputError(
                    f"{self.name} already holds results. Choose another folder, or replace them with --overwrite "
                    "(overwrite=True in Python)."
                )
        elif clashes := [name for name in self._owned if (self.folder / name).exists()]:
            raise InputError(f"{self.name} holds {first_few(clashes)}, which are not results. Choose another folder.")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other processes. The work folder goes once results are in, or if it is empty."""
        lock = FileLock(self.work / "lock", timeout=0)
        try:
            if self.work.is_dir() and any(self.work.iterdir()) and not (self.work / "mbym").exists():
                raise InputError(f"{self.work} is in the way, and it is not an unfinished run. Move it.")
            self.work.mkdir(parents=True, exist_ok=True)
            (self.work / "mbym").touch()
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another process is writing to {self.name}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise InputError(f"{self.name} cannot be written: {error.strerror} ({error.filename}).") from error
        finished = False
        try:
            self._finish_replacing()
            yield
            finished = True
        finally:
            lock.release()
            if finished or not (any(self.work.glob("pieces/*.npz")) or (self.work / "old").exists()):
                shutil.rmtree(self.work, ignore_errors=True)

    def holds_pieces_of(self, identity: Mapping[str, Any]) -> bool:
        """Whether the run that ``identity`` describes is unfinished here. An unfinished other run is refused."""
        record = self.work / "identity.json"
        if not (record.exists() and any(self.work.glob("pieces/*.npz"))):
            return False
        found, wanted = json.loads(record.read_text(encoding="utf-8")), json.loads(json.dumps(identity))
        if changed := [key for key in {**found, **wanted} if found.get(key) != wanted.get(key)]:
            raise InputError(
                f"{self.work} holds an unfinished run, and since then this has changed: {', '.join(changed)}. "
                "Change it back to resume, or delete that folder to start again."
            )
        return True

    def pieces(self, identity: Mapping[str, Any]) -> Path:
        """The folder for the pieces of the run that ``identity`` describes."""
        if self.holds_pieces_of(identity):
            notice(f"Resuming the unfinished run in {self.work}.")
        else:
            write_atomically(self.work / "identity.json", json.dumps(identity))
            (self.work / "pieces").mkdir(exist_ok=True)
        return self.work / "pieces"

    def publish(self, write: Callable[[Path], None]) -> None:
        """Have ``write`` fill a new folder, and then put that in place."""
        new = self.work / "new"
        shutil.rmtree(new, ignore_errors=True)
        new.mkdir()
        try:
            write(new)
            for path in new.iterdir():
                flush(path)
            self.check()
            if self.folder.exists():
                self.folder.rename(self.work / "old")
            new.rename(self.folder)
        finally:
            shutil.rmtree(new, ignore_errors=True)  # what is left of a failure may be what fills the disk
            self._finish_replacing()

    def _finish_replacing(self) -> None:
        """Two renames are not one step. Whatever a kill between them left, end with one whole folder."""
        old = self.work / "old"
        if not old.exists():
            return
        if not self.folder.exists():
            old.rename(self.folder)
            return
        for path in old.iterdir():
            if path.name not in self._owned:
                path.rename(self.folder / path.name)
        shutil.rmtree(old)
