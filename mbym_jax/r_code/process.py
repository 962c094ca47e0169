"""One R process, which answers questions about one rgeneric definition."""

import os
import queue
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from mbym_jax.errors import InputError

TIMEOUT_VARIABLE = "MBYM_R_TIMEOUT"
# In seconds: for one answer, unless that variable gives another limit, and at least so long for R to start.
TIMEOUT = STARTING = 60.0
_MARK = "@mbym "


class RError(InputError):
    """R gave no usable answer. The message is one line."""


class BadAnswerError(RError):
    """The model's code failed or returned nonsense, and R itself is still running."""


def _rscript() -> str:
    home = os.environ.get("R_HOME")
    found = shutil.which("Rscript") or (home and shutil.which("Rscript", path=Path(home, "bin")))
    if not found:
        raise RError("--run-r needs R, and Rscript is not on the PATH. Install R, or add its bin folder to the PATH.")
    return found


def _timeout() -> float:
    given = os.environ.get(TIMEOUT_VARIABLE, str(TIMEOUT))
    with suppress(ValueError):
        if 0 < float(given) < threading.TIMEOUT_MAX:
            return float(given)
    raise RError(f"{TIMEOUT_VARIABLE} is {given!r}. Set it to a number of seconds above 0.")


def _listen(output: IO[bytes], statuses: queue.SimpleQueue[str | None], printed: deque[str]) -> None:
    """Pass on each status, and None when R has ended. Of what else it prints, keep the last lines."""
    with output:
        for raw in output:
            line = raw.decode(errors="replace").strip()
            if line.startswith(_MARK):
                statuses.put(line.removeprefix(_MARK))
            elif line:
                printed.append(line[:200])
    statuses.put(None)


def _end(process: subprocess.Popen[bytes], folder: Path) -> None:
    process.kill()
    process.wait()
    with suppress(OSError):
        assert process.stdin is not None
        process.stdin.close()
    shutil.rmtree(folder, ignore_errors=True)


class RProcess:
    """Starts R on a serialised ``model``. R ends with ``close``, with this object, or with Python."""

    def __init__(self, model: bytes) -> None:
        command = [
            _rscript(),
            "--no-save",
            "--no-restore",
            "--no-init-file",
            str(Path(__file__).with_name("evaluator.R")),
        ]
        timeout, folder = _timeout(), Path(tempfile.mkdtemp(prefix="mbym-r-"))
        (folder / "model.rds").write_bytes(model)
        self._answer = folder / "answer"
        self._process = subprocess.Popen(
            [*command, str(folder / "model.rds"), str(self._answer)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"TMPDIR": str(folder)},
        )
        self.close = weakref.finalize(self, _end, self._process, folder)
        self._statuses: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._printed: deque[str] = deque(maxlen=3)
        listening = self._process.stdout, self._statuses, self._printed
        threading.Thread(target=_listen, args=listening, daemon=True).start()
        self._status(max(timeout, STARTING))

    @property
    def is_open(self) -> bool:
        """Tell whether it can be asked."""
        return self.close.alive

    def ask(self, request: str, theta: np.ndarray) -> list[np.ndarray]:
        """Return the vectors of R's answer."""
        assert self._process.stdin is not None
        timeout = _timeout()
        self._printed.clear()
        with suppress(OSError):  # if R has ended, its status says so
            self._process.stdin.write(" ".join([request, *map(float.hex, theta.tolist())]).encode() + b"\n")
            self._process.stdin.flush()
        status, _, text = self._status(timeout).partition(" ")
        if status != "done":
            raise BadAnswerError(text[:400].rstrip("."))
        numbers, vectors = np.fromfile(self._answer), []
        while len(numbers):
            end = 1 + int(numbers[0])
            vectors.append(numbers[1:end])
            numbers = numbers[end:]
        return vectors

    def _status(self, timeout: float) -> str:
        """Wait for R. Unless it answers, it is closed, since a late answer would be taken for the next one's."""
        try:
            status = self._statuses.get(timeout=timeout)
        except queue.Empty:
            self.close()
            raise RError(
                f"R gave no answer in {timeout:g} seconds, and was stopped. If the code is only slow, set the "
                f"environment variable {TIMEOUT_VARIABLE} to more seconds"
            ) from None
        except BaseException:
            self.close()
            raise
        if status is None:
            self.close()
            last_words = f', after it printed "{" ".join(self._printed)}"' if self._printed else ""
            raise RError(f"R ended with the status {self._process.returncode}{last_words}")
        return status
