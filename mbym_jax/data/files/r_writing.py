"""Write parsed R objects in R's serialisation format again, so that R can be handed one part of a file."""

import struct
from collections.abc import Iterator, Mapping

import numpy as np
from rdata.parser import RObjectType as Type

from mbym_jax.data.files.r_objects import RValue
from mbym_jax.data.files.r_stream import CONSTANTS, NA_TEXT, PAIRS, RNode
from mbym_jax.errors import InputError

_CODES = {node: code for code, node in CONSTANTS.items()}
_NULL = CONSTANTS[Type.NILVALUE.value]
_FORMATS = {Type.LGL: ">i4", Type.INT: ">i4", Type.REAL: ">f8", Type.CPLX: ">f8", Type.RAW: "u1"}
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _IS_S4, _IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 16, 1 << 15
# These hold the text of the script that defined a function.
_OF_SOURCE = ("srcref", "srcfile", "wholeSrcref")


def serialised_list(elements: Mapping[str, RValue | np.ndarray]) -> bytes:
    """Return what ``saveRDS(list(...), compress = FALSE)`` writes. Compiled functions go as their source."""
    nodes = [_numeric(value) if isinstance(value, np.ndarray) else value.node for value in elements.values()]
    root = RNode(Type.VEC, nodes)
    root.attributes = _pair("names", RNode(Type.STR, [RNode(Type.CHAR, name) for name in elements]), _NULL)
    writer, pieces = _Writer(), [b"X\n", _integers(2, 0x040000, 0x020300)]
    steps = [writer.item(root)]
    while steps:
        piece = next(steps[-1], None)
        if piece is None:
            steps.pop()
        elif isinstance(piece, bytes):
            pieces.append(piece)
        else:
            steps.append(writer.item(piece))
    return b"".join(pieces)


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}i", *values)


def _pair(name: str, value: RNode, rest: RNode) -> RNode:
    pair = RNode(Type.LIST, (value, rest))
    pair.tag = RNode(Type.SYM, name)
    return pair


def _numeric(values: np.ndarray) -> RNode:
    node = RNode(Type.REAL, values.ravel(order="F"))
    if values.ndim == 2:
        node.attributes = _pair("dim", RNode(Type.INT, np.array(values.shape)), _NULL)
    return node


def _attributes(node: RNode) -> RNode:
    kept = _NULL
    for name, value in reversed(list(RValue(node).attributes())):
        if name not in _OF_SOURCE:
            kept = _pair(name, value.node, kept)
    return kept


class _Writer:
    """Each step yields bytes, and the nodes whose bytes come there, so that depth costs no recursion."""

    def __init__(self) -> None:
        self._shared: dict[str | RNode, int] = {}

    def item(self, node: RNode) -> Iterator[bytes | RNode]:
        if node in _CODES or node.type is Type.NILVALUE:
            yield _integers(_CODES.get(node, node.type.value))
        elif node.type is Type.BCODE:
            yield node.value
        elif node is NA_TEXT:
            yield _integers(Type.CHAR.value, -1)
        elif node.type is Type.CHAR:
            text = node.value.encode()
            yield _integers(Type.CHAR.value | _IS_UTF8, len(text)) + text
        elif node.type in (Type.SYM, Type.ENV, Type.NAMESPACE, Type.EXTPTR, Type.WEAKREF):
            yield from self._shared_item(node)
        else:
            yield from self._plain_item(node)

    def _shared_item(self, node: RNode) -> Iterator[bytes | RNode]:
        key = node.value if node.type is Type.SYM else node
        if key in self._shared:
            yield _integers(Type.REF.value, self._shared[key])
            return
        if node.type in (Type.EXTPTR, Type.WEAKREF):  # R saves nothing of what they point to
            yield _NULL
            return
        self._shared[key] = len(self._shared) + 1
        if node.type is Type.SYM:
            yield from (_integers(Type.SYM.value), RNode(Type.CHAR, node.value))
        elif node.type is Type.ENV:
            yield from (_integers(Type.ENV.value, 0), *node.value, _attributes(node))
        else:
            code, names = node.value
            yield from (_integers(code, 0, len(names)), *names)

    def _plain_item(self, node: RNode) -> Iterator[bytes | RNode]:
        attributes = _attributes(node)
        rest = [] if attributes is _NULL else [attributes]
        flags = node.type.value | (_HAS_ATTRIBUTES if rest else 0)
        if classes := RValue(node).attribute("class"):
            flags |= _IS_OBJECT | (_IS_S4 if classes.attribute("package") else 0)
        if node.type in PAIRS:
            tag = [] if node.tag is None else [node.tag]
            yield _integers(flags | (_HAS_TAG if tag else 0))
            yield from (*rest, *tag, *_without_source(node))
            return
        yield _integers(flags)
        if node.type in _FORMATS:
            length = len(node.value) // 2 if node.type is Type.CPLX else len(node.value)
            yield _integers(length) + node.value.astype(_FORMATS[node.type]).tobytes()
        elif node.type in (Type.STR, Type.VEC, Type.EXPR):
            yield from (_integers(len(node.value)), *node.value)
        elif node.type in (Type.SPECIAL, Type.BUILTIN):
            yield _integers(len(node.value)) + node.value
        elif node.type is not Type.S4:
            raise InputError("its R code holds a vector that only its own package can read. Make that a plain one.")
        yield from rest


def _without_source(pair: RNode) -> list[RNode]:
    """A call of ``function`` ends with a reference to its script."""
    return [_NULL if RValue(part).classes == ["srcref"] else part for part in pair.value]
