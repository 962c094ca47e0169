"""Ask R from inside a compiled program, and get its errors out again."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mbym_jax.r_code.process import RError
from mbym_jax.r_code.structure import RStructure

_OPEN, _CLOSE = "<R failed>", "</R failed>"


class _InCallbackError(Exception):
    """JAX passes on the text of a callback's error, and nothing else of it."""


def _is_not_ours(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _InCallbackError))


def traced_density(structure: RStructure, theta: Array) -> list[Array]:
    """Return the parts of the structure's ``Density``. They have no gradient, and ``theta`` is in double precision."""
    pattern = structure.definition.pattern
    ends = np.cumsum([1, len(structure.matrices), len(pattern.rows), pattern.size])

    # JAX narrows a callback's doubles when x64 was enabled for the calling thread alone. Raw bytes pass unchanged.
    def on_host(packed: np.ndarray) -> np.ndarray:
        try:
            density = structure.density(np.array(packed).view(np.float64)[1:, 0])
        except RError as error:
            raise _InCallbackError(f"{_OPEN}{error}{_CLOSE}") from None
        except KeyboardInterrupt:
            raise _InCallbackError(_OPEN + _CLOSE) from None
        return np.hstack(density)[:, None].view(np.uint8)

    packed = jax.lax.bitcast_convert_type(jnp.pad(jax.lax.stop_gradient(theta), (1, 0)), jnp.uint8)
    shape = jax.ShapeDtypeStruct((int(ends[-1]), 8), jnp.uint8)
    found = jax.pure_callback(on_host, shape, packed, vmap_method="sequential")
    return jnp.split(jax.lax.bitcast_convert_type(found, jnp.float64), ends[:-1])


@contextmanager
def errors_of_r(afterword: str) -> Iterator[None]:
    """Raise what went wrong in a callback as itself, with an ``afterword`` and without JAX's traceback."""
    logger = logging.getLogger("jax._src.callback")
    if _is_not_ours not in logger.filters:
        logger.addFilter(_is_not_ours)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (messages := re.findall(f"{_OPEN}(.*){_CLOSE}", str(error))):
            raise
        if not messages[-1]:
            raise KeyboardInterrupt from None
        raise RError(messages[-1] + afterword) from None
