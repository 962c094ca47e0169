"""R's serialisation format, as its ``serialize.c`` reads it, parsed into inert nodes.

``rdata``'s parser stops at promises, raw vectors and several kinds of environment, recurses along every pair list,
and prints whole objects. Saved environments can hold secrets, so no error or ``repr`` here shows a file's contents.
"""

import bz2
import codecs
import io
import lzma
import re
import struct
from collections.abc import Generator
from typing import Any

import numpy as np
from rdata.parser import CharFlags
from rdata.parser import RObjectType as Type

from mbym_jax.data.files.text import MAX_BYTES

NA_INTEGER = -(2**31)
_TYPES = {kind.value: kind for kind in Type}
_PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 247, 248, 250, 252
PAIRS = (Type.LIST, Type.LANG, Type.CLO, Type.PROM, Type.DOT)
_MARKERS = (Type.NILVALUE, Type.EMPTYENV, Type.BASEENV, Type.GLOBALENV, Type.MISSINGARG)
# The type of each pair in compiled code, and whether it has attributes.
_CODE_PAIRS = {2: (Type.LIST, False), 6: (Type.LANG, False), 239: (Type.LIST, True), 240: (Type.LANG, True)}
_ESCAPE = re.compile(rb"\\([0-7]{1,3}|.)")


class FormatError(Exception):
    """The bytes are not what R writes. The message never quotes them."""


class RNode:
    """An R object. ``value`` is an array, a string, a list of nodes, or the head and tail of a pair."""

    __slots__ = ("attributes", "tag", "type", "value")

    def __init__(self, kind: Type, value: Any = None) -> None:
        self.type, self.value = kind, value
        self.attributes: RNode | None = None
        self.tag: RNode | None = None


# A step yields the step that reads each of its parts, so that depth costs no recursion.
Step = Generator["Step", RNode, RNode]
CONSTANTS = {kind.value: RNode(kind) for kind in _MARKERS}
CONSTANTS |= {_UNBOUND: RNode(Type.NILVALUE), _BASE_NAMESPACE: RNode(Type.NAMESPACE)}
NA_TEXT = RNode(Type.CHAR, "")


class _Binary:
    def __init__(self, raw: bytes, at: int, order: str) -> None:
        self.raw, self.at, self.order, self._unpack = raw, at, order, struct.Struct(f"{order}i").unpack_from

    def finished(self) -> bool:
        return self.at == len(self.raw)

    def integer(self) -> int:
        self.at += 4
        return self._unpack(self.raw, self.at - 4)[0]

    def string(self, length: int) -> bytes:
        if not 0 <= length <= len(self.raw) - self.at:
            raise EOFError
        self.at += length
        return self.raw[self.at - length : self.at]

    def array(self, kind: str, length: int) -> np.ndarray:
        return np.frombuffer(self.string(length * int(kind[1])), self.order + kind).astype(kind)


def _unescaped(match: re.Match[bytes]) -> bytes:
    code = match[1]
    return bytes([int(code, 8)]) if code.isdigit() else code.translate(bytes.maketrans(b"ntvbrfa", b"\n\t\v\b\r\f\a"))


class _Text:
    def __init__(self, raw: bytes, at: int) -> None:
        self._lines = io.BytesIO(raw)
        self._lines.seek(at)

    def finished(self) -> bool:
        return not self._lines.read().strip()

    def _line(self) -> bytes:
        if not (line := self._lines.readline()).endswith(b"\n"):
            raise EOFError
        return line.rstrip(b"\r\n")

    def integer(self) -> int:
        return NA_INTEGER if (line := self._line()) == b"NA" else int(line)

    def string(self, length: int) -> bytes:
        text = _ESCAPE.sub(_unescaped, self._line())
        if len(text) != length:
            raise ValueError
        return text

    def _real(self) -> float:
        line = self._line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def array(self, kind: str, length: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(self._line(), 16)}[kind]
        return np.array([read() for _ in range(length)], kind)


class _Parser:
    def __init__(self, source: _Binary | _Text) -> None:
        self.source, self.encoding = source, "latin-1"
        self.shared: list[RNode] = []
        version, _, _ = (source.integer() for _ in range(3))
        if version not in (2, 3):
            raise FormatError("its format is neither version 2 nor version 3")
        if version == 3:
            native = source.string(source.integer()).decode("latin-1")
            if native.upper().startswith(("CP", "ISO", "GB", "EUC", "BIG5", "KOI", "SHIFT")):
                self.encoding = native

    def run(self) -> RNode:
        stack, result = [self.item()], None
        while stack:
            try:
                stack.append(stack[-1].send(result))  # type: ignore[arg-type]
                result = None
            except StopIteration as finished:
                stack.pop()
                result = finished.value
        if result is None or not self.source.finished():
            raise FormatError("more follows the end of its object")
        return result

    def length(self) -> int:
        length = self.source.integer()
        return (self.source.integer() << 32) + self.source.integer() % 2**32 if length == -1 else length

    def text(self, flags: int) -> RNode:
        if (length := self.source.integer()) == -1:
            return NA_TEXT
        raw = self.source.string(length)
        for encoding in () if flags >> 12 & CharFlags.LATIN1 else ("utf-8", self.encoding):
            try:
                return RNode(Type.CHAR, codecs.decode(raw, encoding))
            except (UnicodeDecodeError, LookupError):
                continue
        return RNode(Type.CHAR, raw.decode("latin-1"))

    def share(self, kind: Type) -> RNode:
        self.shared.append(RNode(kind))
        return self.shared[-1]

    def items(self, count: int) -> Generator[Step, RNode, list[RNode]]:
        found = []
        for _ in range(count):
            found.append((yield self.item()))
        return found

    def item(self) -> Step:
        source = self.source
        flags = source.integer()
        code, has_attributes = flags & 255, flags & 512
        if code in CONSTANTS:
            return CONSTANTS[code]
        if code in (_PERSISTENT, _PACKAGE, Type.NAMESPACE.value):
            source.integer()
            names = yield from self.items(source.integer())
            node = self.share(Type.NAMESPACE)
            node.value = code, names
            return node
        kind = _TYPES.get(code, Type.ANY)
        if kind is Type.REF:
            return self.shared[(flags >> 8 or source.integer()) - 1]
        if kind is Type.SYM:
            name = yield self.item()
            node = self.share(kind)
            node.value = name.value
            return node
        if kind is Type.ENV:
            source.integer()
            node = self.share(kind)
            *node.value, node.attributes = yield from self.items(4)  # the enclosure, the frame and the hash table
            return node
        if kind is Type.ALTREP:
            description, state, attributes = yield from self.items(3)
            node = _expanded(description, state)
            node.attributes = attributes
            return node
        if kind in PAIRS:
            node = RNode(kind)
            node.attributes = (yield self.item()) if has_attributes else None
            node.tag = (yield self.item()) if flags & 1024 else None
            node.value = (yield self.item()), (yield self.item())
            return node

        if kind is Type.CHAR:
            node = self.text(flags)
        elif kind in (Type.LGL, Type.INT):
            node = RNode(kind, source.array("i4", self.length()))
        elif kind in (Type.REAL, Type.CPLX):
            node = RNode(kind, source.array("f8", self.length() * (1 + (kind is Type.CPLX))))
        elif kind is Type.RAW:
            node = RNode(kind, source.array("u1", self.length()))
        elif kind in (Type.STR, Type.VEC, Type.EXPR):
            node = RNode(kind, (yield from self.items(self.length())))
        elif kind in (Type.SPECIAL, Type.BUILTIN):
            node = RNode(kind, source.string(source.integer()))
        elif kind in (Type.EXTPTR, Type.WEAKREF):
            node = self.share(kind)
            if kind is Type.EXTPTR:
                yield from self.items(2)
        elif kind is Type.BCODE:
            source.integer()
            node = yield self.bytecode({})
        elif kind is Type.S4:
            node = RNode(kind)
        else:
            raise FormatError("it holds an object of a type that R does not write")
        node.attributes = (yield self.item()) if has_attributes else None
        return node

    def bytecode(self, repeated: dict[int, RNode]) -> Step:
        """Of compiled code only the source is kept, which is its first constant. ``repeated`` has the shared calls."""
        yield self.item()
        constants = []
        for _ in range(self.source.integer()):
            code = self.source.integer()
            step = self.bytecode(repeated) if code == Type.BCODE.value else self.compiled_call(code, repeated)
            constants.append((yield step))
        return RNode(Type.BCODE, constants[0])

    def compiled_call(self, code: int, repeated: dict[int, RNode]) -> Step:
        if code == Type.BCREPREF.value:
            return repeated[self.source.integer()]
        place = None
        if code == Type.BCREPDEF.value:
            place, code = self.source.integer(), self.source.integer()
        if code not in _CODE_PAIRS:
            return (yield self.item())
        kind, has_attributes = _CODE_PAIRS[code]
        node = RNode(kind)
        if place is not None:
            repeated[place] = node
        node.attributes = (yield self.item()) if has_attributes else None
        tag = yield self.item()
        node.tag = None if tag.type is Type.NILVALUE else tag
        head = yield self.compiled_call(self.source.integer(), repeated)
        node.value = head, (yield self.compiled_call(self.source.integer(), repeated))
        return node


def _as_character(number: float, penalty: int) -> str:
    """R's ``as.character``: 15 digits, in the shorter notation."""
    if not np.isfinite(number):
        return "" if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    plain, scientific = np.format_float_positional(rounded, trim="-"), np.format_float_scientific(rounded, trim="-")
    return scientific if len(plain) > len(scientific) + penalty else plain


def _expanded(description: RNode, state: RNode) -> RNode:
    """The plain vector that an alternative representation stands for. One that only its package can read is opaque."""
    name, package = description.value[0].value, description.value[1].value[0].value
    if name in ("compact_intseq", "compact_realseq"):
        count, start, step = state.value
        if count * 8 > MAX_BYTES:
            return RNode(Type.ALTREP)
        values = start + step * np.arange(int(count))
        return RNode(Type.INT, values.astype("i4")) if name == "compact_intseq" else RNode(Type.REAL, values)
    if name == "deferred_string":
        numbers, penalty = state.value[0], state.value[1].value[0]
        if numbers.type is Type.INT:
            texts = ["" if number == NA_INTEGER else str(number) for number in numbers.value]
        else:
            texts = [_as_character(number, penalty) for number in numbers.value]
        return RNode(Type.STR, [RNode(Type.CHAR, text) for text in texts])
    if package == "base" and name.startswith("wrap_"):
        return RNode(state.value[0].type, state.value[0].value)
    # Arrow writes its columns out in full.
    return RNode(state.type, state.value) if package == "arrow" else RNode(Type.ALTREP)


def _unpacked(raw: bytes) -> bytes:
    if not raw.startswith((b"BZh", b"\xfd7zXZ\x00")):
        return raw
    with (bz2.open if raw.startswith(b"BZh") else lzma.open)(io.BytesIO(raw)) as stream:  # type: ignore[operator]
        raw = stream.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise FormatError(f"it unzips to more than {MAX_BYTES // 2**30} GB, which is the limit")
    return raw


def parse(raw: bytes) -> tuple[RNode, bool]:
    """The object in a file from ``saveRDS`` or ``save``, and whether the file is from ``save``."""
    try:
        raw = _unpacked(raw)
        workspace = raw[:4] in (b"RDX2", b"RDX3", b"RDA2", b"RDA3", b"RDB2", b"RDB3")
        start = raw.index(b"\n") + 1 if workspace else 0
        mark = raw[start : start + 3].partition(b"\n")[0]
        if mark not in (b"X", b"B", b"A", b"A\r"):
            raise FormatError("it does not start as one")
        at = start + len(mark) + 1
        source = _Text(raw, at) if mark[:1] == b"A" else _Binary(raw, at, ">" if mark == b"X" else "<")
        return _Parser(source).run(), workspace
    except (EOFError, struct.error):
        problem = "it ends too soon"
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, OSError, lzma.LZMAError):
        problem = "its contents are out of order"
    # Raised out here, the error carries no cause that could quote the file.
    raise FormatError(problem)
