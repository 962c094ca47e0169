"""Make a Numba function the target of an XLA custom call.

XLA's foreign function interface is a C ABI, set out in jaxlib's ``include/xla/ffi/api/c_api.h``. A handler gets an
``XLA_FFI_CallFrame``, which is read here as 64-bit words. XLA asks each handler for the version that it was written
against, and refuses one that it no longer supports.
"""

import hashlib
import threading
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numba
from cachetools import cached
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

API_MAJOR, API_MINOR = 0, 3
# Word offsets in the call frame, in an XLA_FFI_Buffer, and in the request for a handler's metadata.
EXTENSION, ARGUMENTS, RESULTS = 1, 9, 14
DATA, DIMENSIONS = 3, 5
KIND, METADATA, VERSION = 1, 3, 3
METADATA_REQUEST = 1
BATCH = 4
# Sums may be reordered, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def _pointer_to(kind: Any) -> Any:
    pointer = types.CPointer(kind)

    def cast(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return intrinsic(lambda typing, address: (pointer(types.int64), cast))


_words, _ints = _pointer_to(types.int64), _pointer_to(types.int32)


def _buffer_reader(side: int, kind: Any, field: int) -> Any:
    """A function of the call and a buffer's position, which gives the pointer in that buffer's ``field``."""
    pointer = types.CPointer(kind)

    def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, (call, position) = values[0].type, values
        for offset in (context.get_constant(types.int64, side), position):
            call = builder.inttoptr(builder.load(builder.gep(call, [offset])), words)
        address = builder.load(builder.gep(call, [context.get_constant(types.int64, field)]))
        return builder.inttoptr(address, context.get_value_type(pointer))

    return intrinsic(lambda typing, call, position: (pointer(call, types.int64), read))


floats = _buffer_reader(ARGUMENTS, types.float64, DATA)
ints = _buffer_reader(ARGUMENTS, types.int32, DATA)
shape = _buffer_reader(ARGUMENTS, types.int64, DIMENSIONS)
result = _buffer_reader(RESULTS, types.float64, DATA)


@intrinsic
def batch(typing: Any, indices: Any, first: Any) -> Any:
    """``indices[first : first + BATCH]``, all read before the stores that they lead to.

    Where speculative store bypass is off, as on many virtual machines, a load waits for the address of every earlier
    store. A loop that scatters then takes a load's whole latency for each entry, unless it reads ahead.
    """
    kind = types.UniTuple(indices.dtype, BATCH)

    def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = (builder.gep(values[0], [builder.add(values[1], values[1].type(at))]) for at in range(BATCH))
        return context.make_tuple(builder, kind, [builder.load(cell) for cell in cells])

    return kind(indices, types.intp), read


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for ``array[at]`` to be brought into the cache. It is only a hint, so ``at`` may be out of bounds."""

    def ask(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        cell = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        for_reading, in_every_cache, as_data = flag(0), flag(3), flag(1)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [cell, for_reading, in_every_cache, as_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), ask


@register_jitable
def only_asks_version(call: Any) -> bool:
    """Answer XLA's request for metadata, if this call is one."""
    extension = call[EXTENSION]
    if extension == 0 or _ints(extension)[2 * KIND] != METADATA_REQUEST:
        return False
    metadata = _words(extension)[METADATA]
    _words(metadata)[1], _words(metadata)[2] = 24, 0  # the version's own size, and no extension
    _ints(metadata)[2 * VERSION], _ints(metadata)[2 * VERSION + 1] = API_MAJOR, API_MINOR
    _ints(metadata)[2 * VERSION + 2] = 0  # no traits
    return True


def _digest_of_sources() -> str:
    """Of this folder, which holds every loop, and all the code and constants that a loop takes in."""
    digest = hashlib.sha256()
    for file in sorted(resources.files(__package__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".py"):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:12]


# Taken on import, so that it is of the code that runs, whatever then happens to the files.
_SOURCES = _digest_of_sources()


def compiled(loop: Callable[[Any], int], name: str) -> Any:
    """``loop`` as machine code, which is kept on disk for other processes. No two loops may share a ``name``."""
    # Numba names its files by this, and itself notices changes to the loop's own file alone.
    loop.__qualname__ = f"{name}_{_SOURCES}"
    signature = types.int64(types.CPointer(types.int64))
    try:
        return _stored_or_compiled(loop, signature)
    except (RuntimeError, OSError):  # there is nowhere to keep compiled code
        return numba.cfunc(signature, **OPTIONS)(loop)


def _stored_or_compiled(loop: Callable[[Any], int], signature: Any) -> Any:
    """Numba would run damaged machine code. So its files get a digest, and those that do not match it are made anew."""
    folder, pattern = Path(FunctionCache(loop).cache_path), f"*.{loop.__qualname__}-*.nb[ic]"
    record = folder / f"{loop.__qualname__}.sha256"

    def digest() -> bytes:
        return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob(pattern)))).digest()

    if not record.exists() or record.read_bytes() != digest():
        for file in folder.glob(pattern):
            file.unlink(missing_ok=True)
    code = numba.cfunc(signature, cache=True, **OPTIONS)(loop)
    if not code.cache_hits:
        record.write_bytes(digest())
    return code


@cached({}, condition=threading.Condition())
def _registered(source: Callable[..., Any], lanes: int | None) -> tuple[str, Any]:
    """The target's name, and the machine code, which the cache keeps alive."""
    name = f"mbym_jax_{source.__name__}{lanes or ''}"
    code = compiled(source if lanes is None else source(lanes), name)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(code.ctypes), platform="cpu")
    return name, code


def positions(kind: Any) -> Any:
    """The named tuple of this ``kind`` that holds 0, 1, 2 and so on, by which a loop finds each buffer by its name."""
    return kind._make(range(len(kind._fields)))


def run(loop: Callable[..., Any], arguments: tuple[Any, ...], shapes: Any, lanes: int | None = None) -> Any:
    """Run ``loop`` on float64 and int32 arrays. It checks no bounds.

    Parameters
    ----------
    shapes
        A named tuple of the shapes of the float64 results, which come back under the same names.
    lanes
        If given, ``loop`` is the function that makes the loop for so many.
    """
    if any(argument.dtype.name not in ("float64", "int32") for argument in map(jax.typeof, arguments)):
        raise TypeError(f"{loop.__name__} needs JAX in double precision")
    results = [jax.ShapeDtypeStruct(dimensions, "float64") for dimensions in shapes]
    return shapes._make(jax.ffi.ffi_call(_registered(loop, lanes)[0], results)(*arguments))
