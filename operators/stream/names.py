"""A column of ids as UTF-8 bytes, so that no step pays for a Python string per row."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from operators.model.arrays import Bytes, Ints, Texts
from operators.model.compiled import compiled
from operators.stream.hashing import hash_all

# A span packs where a name is into one number: which buffer, the start there, and the length.
START_SHIFT, BUFFER_SHIFT = 16, 52
LONGEST = (1 << START_SHIFT) - 1
_START_MASK = (1 << BUFFER_SHIFT - START_SHIFT) - 1
_MOST_BUFFERS = 1024


@dataclass(frozen=True)
class Names:
    """Selecting and joining rows moves only the spans. The buffers are shared, and never changed.

    >>> names = Names.of(["a", "bé", "c"])
    >>> Names.concat([names[1:], names.take(np.array([0]))]).tolist()
    ['bé', 'c', 'a']
    """

    buffers: tuple[Bytes, ...]
    spans: Ints

    @classmethod
    def of(cls, texts: Iterable[str]) -> Self:
        encoded = list(map(str.encode, texts))
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return cls.end_to_end(np.frombuffer(bytearray().join(encoded), np.uint8), lengths)

    @classmethod
    def within(cls, buffer: Bytes, starts: Ints, lengths: Ints) -> Self:
        if lengths.max(initial=0) > LONGEST:
            raise ValueError(f"an id has {lengths.max()} bytes, and the limit is {LONGEST}")
        return cls((buffer,), starts.astype(np.int64, copy=False) << START_SHIFT | lengths)

    @classmethod
    def end_to_end(cls, buffer: Bytes, lengths: Ints) -> Self:
        return cls.within(buffer, np.cumsum(lengths, dtype=np.int64) - lengths, lengths)

    @classmethod
    def concat(cls, columns: Sequence[Self]) -> Self:
        buffers: list[Bytes] = []
        spans: list[Ints] = []
        for column in columns:
            if len(buffers) + len(column.buffers) > _MOST_BUFFERS:
                joined = cls(tuple(buffers), np.concatenate(spans)).packed()
                buffers, spans, column = [*joined.buffers], [joined.spans], column.packed()
            spans.append(column.spans + (len(buffers) << BUFFER_SHIFT))
            buffers += column.buffers
        return cls(tuple(buffers), np.concatenate(spans))

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[str]:
        return iter(self.tolist())

    def __getitem__(self, rows: Any) -> Self:
        """Select rows by slice, mask or positions."""
        return type(self)(self.buffers, self.spans[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only these rows' bytes to another process."""
        packed = self.packed()
        return type(self), (packed.buffers, packed.spans)

    def take(self, rows: Ints, axis: int = 0) -> Self:
        return type(self)(self.buffers, self.spans.take(rows))

    @property
    def lengths(self) -> Ints:
        return self.spans & LONGEST

    def packed(self) -> Self:
        """Return a copy with one buffer that holds these names alone, end to end."""
        lengths = self.lengths
        starts = np.cumsum(lengths) - lengths
        packed = np.empty(lengths.sum(), np.uint8)
        if len(self.buffers) == 1:
            _copy(self.buffers[0], self.spans, packed, starts)
        else:
            source = (self.spans >> BUFFER_SHIFT).astype(np.int16)
            order, ends = np.argsort(source, kind="stable"), np.cumsum(np.bincount(source))
            for buffer, rows in zip(self.buffers, np.split(order, ends[:-1]), strict=False):
                _copy(buffer, self.spans[rows], packed, starts[rows])
        return type(self)((packed,), starts << START_SHIFT | lengths)

    def keys(self) -> Ints:
        """Hash each name to the key that `hashing.keys_of` gives it."""
        one = self if len(self.buffers) == 1 else self.packed()
        return hash_all(one.buffers[0], one.spans >> START_SHIFT, one.lengths)

    def tolist(self) -> list[str]:
        packed = self.packed()
        text, ends = packed.buffers[0].tobytes(), np.cumsum(packed.lengths).tolist()
        return [text[start:end].decode() for start, end in zip([0, *ends], ends, strict=False)]

    def texts(self) -> Texts:
        return np.fromiter(self.tolist(), object, len(self))


@compiled
def _copy(buffer: Bytes, spans: Ints, target: Bytes, starts: Ints) -> None:
    for i in range(len(spans)):
        start = spans[i] >> START_SHIFT & _START_MASK
        name, place = buffer[start : start + (spans[i] & LONGEST)], target[starts[i] :]
        for j in range(len(name)):
            place[j] = name[j]
