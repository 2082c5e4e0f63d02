"""R's serialisation format, as set out in "R Internals", section 1.8. Nothing in it is run."""

import codecs
import re
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
_SYMBOL, _ENVIRONMENT, _TEXT, _LOGICAL, _INTEGER, _REAL, _COMPLEX = 1, 4, 9, 10, 13, 14, 15
_TEXTS, _BYTECODE, _POINTER, _WEAK, _RAW, _S4 = 16, 21, 22, 23, 24, 25
_COMPACT, _REPEAT, _DEFINE, _REFERENCE = 238, 243, 244, 255
_PAIRS = (2, 3, 5, 6, 17)  # a pairlist, closure, promise, call or dots
_BUILT_IN, _LISTS, _NAMESPACES = (7, 8), (19, 20), (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and the like
_CALLS_WITH_ATTRIBUTES = (239, 240)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_WORD = re.compile(rb"(.*?)\r?\n")


@dataclass
class RValue:
    """An array for a vector, a list of values for a list, or None for anything else."""

    value: Any = None
    attributes: dict[str, RValue] = field(default_factory=dict)
    logical: bool = False

    def get(self, name: str) -> list[Any]:
        """An attribute's elements, or none."""
        found = self.attributes.get(name, RValue()).value
        return found.tolist() if isinstance(found, np.ndarray) else []


class _Binary:
    """The numbers and texts of a stream, in one byte order."""

    def __init__(self, content: bytes, place: int, order: str, encoding: str | None):
        self.content, self.place, self.order, self.encoding = content, place, order, encoding

    def raw(self, size: int) -> bytes:
        self.place += size
        if size < 0 or self.place > len(self.content):
            raise EOFError("it stops too soon")
        return self.content[self.place - size : self.place]

    def numbers(self, kind: str, size: int) -> Any:
        dtype = np.dtype(self.order + kind)
        return np.frombuffer(self.raw(size * dtype.itemsize), dtype).astype(kind)

    def integer(self) -> int:
        return int(self.numbers("i4", 1)[0])

    def decoded(self, flags: int, text: bytes) -> str:
        marked = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        return text.decode(marked or "utf-8", errors="replace")

    def text(self, flags: int) -> str | None:
        return None if (size := self.integer()) < 0 else self.decoded(flags, self.raw(size))

    def texts(self, count: int) -> list[str | None]:
        """Nearly all the time goes here, so each distinct cell is decoded once."""
        content, place, found = self.content, self.place, []
        header, known = struct.Struct(self.order + "ii").unpack_from, dict[bytes, str]()
        for _ in range(count):
            flags, size = header(content, place)
            if size < 0:
                place, text = place + 8, None
            else:
                cell = content[place : (place := place + 8 + size)]
                if (text := known.get(cell)) is None:
                    text = known[cell] = self.decoded(flags, cell[8:])
            found.append(text)
        self.place = place
        return found


class _Ascii(_Binary):
    """The same with one value on each line, as from ``ascii = TRUE``."""

    def word(self) -> bytes:
        if (match := _WORD.match(self.content, self.place)) is None:
            raise EOFError("it stops too soon")
        self.place = match.end()
        return match[1]

    def raw(self, size: int) -> bytes:
        return re.sub(rb"\\([0-7]{3}|.)", _unescaped, self.word())

    def numbers(self, kind: str, size: int) -> Any:
        words = (self.word().decode() for _ in range(size))
        if kind == "f8":
            read = (float.fromhex(w) if "x" in w else float(w.replace("NA", "nan")) for w in words)
            return np.fromiter(read, kind)
        base = 16 if kind == "u1" else 10
        return np.fromiter((NA_INTEGER if w == "NA" else int(w, base) for w in words), kind)

    def texts(self, count: int) -> list[str | None]:
        return [self.text(self.integer()) for _ in range(count)]


def _unescaped(match: re.Match[bytes]) -> bytes:
    code = match[1]
    if len(code) == 3:
        return bytes([int(code, 8)])
    return code.translate(bytes.maketrans(b"ntvbrfa", b"\n\t\v\b\r\f\a"))


class _Parser:
    """Reads every kind of object, since a table may come after a function or a model."""

    def __init__(self, stream: _Binary):
        self.stream, self.references = stream, list[RValue]()

    def item(self, flags: int | None = None) -> RValue:
        stream = self.stream
        flags = stream.integer() if flags is None else flags
        kind, found = flags & 255, RValue()
        if kind in _CONSTANTS:
            return found
        if kind == _REFERENCE:
            return self.references[(flags >> 8 or stream.integer()) - 1]
        if kind in _PAIRS:
            return self.pairs(flags)
        if kind == _COMPACT:
            return _expanded(self.item(), self.item(), _by_name(self.item()))
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, *_NAMESPACES):
            self.references.append(found)
        if kind == _SYMBOL:
            found.value = self.item().value
        elif kind == _ENVIRONMENT:
            stream.integer()
            self.skip(4)
        elif kind in _NAMESPACES:
            stream.integer()
            self.skip(stream.integer())
        else:
            found.value, found.logical = self.body(kind, flags), kind == _LOGICAL
            if flags & _HAS_ATTRIBUTES:
                found.attributes = _by_name(self.item())
        return found

    def skip(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def pairs(self, flags: int) -> RValue:
        """A chain of tagged cells, as a named list."""
        values, tags = [], []
        while flags & 255 in _PAIRS:
            self.skip(bool(flags & _HAS_ATTRIBUTES))
            tags.append(str(self.item().value) if flags & _HAS_TAG else "")
            values.append(self.item())
            flags = self.stream.integer()
        self.item(flags)
        return RValue(values, {"names": RValue(np.array(tags, dtype=object))})

    def length(self) -> int:
        if (size := self.stream.integer()) >= 0:
            return size
        return (self.stream.integer() << 32) + self.stream.integer() % 2**32

    def body(self, kind: int, flags: int) -> Any:
        stream = self.stream
        if kind in (_TEXT, *_BUILT_IN):
            return stream.text(flags)
        if kind in (_LOGICAL, _INTEGER, _REAL, _RAW):
            return stream.numbers({_REAL: "f8", _RAW: "u1"}.get(kind, "i4"), self.length())
        if kind == _COMPLEX:
            return stream.numbers("f8", 2 * self.length()).view(complex)
        if kind == _TEXTS:
            return np.array(stream.texts(self.length()), dtype=object)
        if kind in _LISTS:
            return [self.item() for _ in range(self.length())]
        if kind == _BYTECODE:
            stream.integer()
            self.bytecode()
        elif kind == _POINTER:
            self.skip(2)
        elif kind not in (_WEAK, _S4):
            raise ValueError(f"it has an object of the unknown type {kind}")
        return None

    def bytecode(self) -> None:
        self.item()
        for _ in range(self.stream.integer()):
            if (kind := self.stream.integer()) == _BYTECODE:
                self.bytecode()
            else:
                self.compiled_call(kind)

    def compiled_call(self, kind: int) -> None:
        while kind in (_DEFINE, 2, 6, *_CALLS_WITH_ATTRIBUTES):
            if kind == _DEFINE:
                self.stream.integer()
                kind = self.stream.integer()
            self.skip(1 + (kind in _CALLS_WITH_ATTRIBUTES))
            self.compiled_call(self.stream.integer())
            kind = self.stream.integer()
        if kind == _REPEAT:
            self.stream.integer()
        else:
            self.item()


def _by_name(pairs: RValue) -> dict[str, RValue]:
    return dict(zip(pairs.get("names"), pairs.value or (), strict=True))


def _expanded(info: RValue, state: RValue, attributes: dict[str, RValue]) -> RValue:
    """A vector that R keeps in a compact form (ALTREP), such as 1:n."""
    name = info.value[0].value
    if name in ("compact_intseq", "compact_realseq"):
        size, first, step = state.value
        values = first + step * np.arange(int(size))
        return RValue(values.astype("i4" if name == "compact_intseq" else "f8"), attributes)
    if name.startswith("wrap_"):
        return RValue(state.value[0].value, attributes, state.value[0].logical)
    if name == "deferred_string":  # numbers that as.character has not yet spelled
        numbers = state.value[0].value.tolist()
        texts = [None if x != x or x == NA_INTEGER else f"{x:.15g}" for x in numbers]
        return RValue(np.array(texts, dtype=object), attributes)
    raise ValueError(f"it has a vector of the unknown class {name}")


def parse(content: bytes, encoding: str | None) -> RValue:
    """The object in an .rds file, or the named list of those in an .RData file."""
    header = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
    if header is None:
        raise ValueError("it does not start as R's files do")
    kind = _Ascii if header[1] == b"A" else _Binary
    stream = kind(content, header.end(), "<" if header[1] == b"B" else ">", encoding)
    if stream.numbers("i4", 3)[0] > 2:
        native = stream.text(0) or ""
        try:
            codec = codecs.lookup(encoding or native).name
        except LookupError:
            codec = encoding or "utf-8"
        stream.encoding = "utf-8" if codec == "ascii" else codec
    return _Parser(stream).item()
