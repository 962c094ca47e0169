"""Let one call of a loop run on several threads. XLA runs custom calls one after another, however many cores are idle.

The loop starts itself again on each further thread, with a copy of the call whose first word holds that thread's
*share*, negated. In XLA's own call that word is a positive size.
"""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from mbym_jax.linalg.compiled.bridge import RESULTS

# A copy holds the words of the call that loops read, and then its thread's handle.
HANDLE = RESULTS + 1
COPY = HANDLE + 1
HAS_THREADS = os.name == "posix"
MOST_THREADS = 16 if HAS_THREADS else 1
_WORD, _STATUS = ir.IntType(64), ir.IntType(32)


@intrinsic
def room_for_copies(typing: Any) -> Any:
    """On the stack of the loop that calls it."""
    return types.CPointer(types.int64)(), lambda context, builder, *_: cgutils.alloca_once(
        builder, _WORD, MOST_THREADS * COPY
    )


@intrinsic
def start_again(typing: Any, copies: Any, share: Any) -> Any:
    """Run the calling loop on the copy for this ``share``: in a new thread, or here if none can be had."""

    def start(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not HAS_THREADS:
            return context.get_dummy_value()
        loop, words, module = builder.function, values[0].type, builder.module
        entry = ir.Function(module, ir.FunctionType(words, [words]), module.get_unique_name(f"{loop.name}.thread"))
        entry.linkage, inside = "internal", ir.IRBuilder(entry.append_basic_block())
        context.call_conv.call_function(inside, loop, types.int64, [copies], entry.args)
        inside.ret(words(None))

        copy = builder.gep(values[0], [builder.mul(values[1], _WORD(COPY))])
        kind, handle = ir.FunctionType(_STATUS, [words, words, entry.type, words]), builder.gep(copy, [_WORD(HANDLE)])
        create = cgutils.get_or_insert_function(module, kind, "pthread_create")
        with builder.if_then(cgutils.is_not_null(builder, builder.call(create, [handle, words(None), entry, copy]))):
            builder.store(_WORD(0), handle)
            builder.call(entry, [copy])
        return context.get_dummy_value()

    return types.none(copies, types.int64), start


@intrinsic
def _join(typing: Any, handle: Any) -> Any:
    def join(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if HAS_THREADS:
            kind = ir.FunctionType(_STATUS, [_WORD, cgutils.voidptr_t])
            wait = cgutils.get_or_insert_function(builder.module, kind, "pthread_join")
            builder.call(wait, [values[0], cgutils.voidptr_t(None)])
        return context.get_dummy_value()

    return types.none(types.int64), join


@register_jitable
def share_of(call: Any, threads: int, copies: Any) -> tuple[int, int]:
    """This thread's share, and the number of threads that it has to see to. It fills in their ``copies``."""
    if call[0] < 0:
        return -call[0], 1
    for share in range(1, threads):
        for word in range(HANDLE):
            copies[share * COPY + word] = call[word] if word else -share
    return 0, threads


@register_jitable
def wait_for(copies: Any, threads: int) -> None:
    """Until the other threads have ended."""
    for share in range(1, threads):
        if copies[share * COPY + HANDLE]:
            _join(copies[share * COPY + HANDLE])


@register_jitable
def turns_of(count: int, lanes: int, share: int, threads: int) -> range:
    """This thread's batches of ``count`` lanes. Where two batches overlap, both write the same values."""
    batches = (count + lanes - 1) // lanes
    return range(share * batches // threads, (share + 1) * batches // threads)
