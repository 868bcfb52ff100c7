"""Clients as keyed digests, so that an address cannot be recovered without the key.

The digest is SipHash-1-3. It is compiled here, as a library call per row costs ten times more.
"""

import hashlib
from typing import Any

import numpy as np

from operators.model.arrays import Bytes, Ints
from operators.model.compiled import compiled, inlined
from pipeline.common.swar import WORD, U, load_word
from pipeline.traces.arrow_text import to_buffers
from pipeline.traces.cells import Cells

MARKS = ("client", "forwarded", "user", "agent")  # together they tell viewers apart
COLON, DASH, DOT, CLOSING = b":-.]"


class ClientHasher:
    def __init__(self, secret: str) -> None:
        key = hashlib.blake2b(secret.encode(errors="replace"), digest_size=16).digest()
        self._key = np.frombuffer(key, "<u8").astype(U)

    def digests(self, cells: Cells) -> Ints:
        """Return a key for each row's client, or 0 where nothing is known of it."""
        digests = np.zeros(len(cells), U)
        for role in MARKS:
            if role in cells.columns:
                is_address = role in ("client", "forwarded")
                hash_into(*to_buffers(cells.text(role)), is_address, self._key, digests)
        return digests.view(np.int64)


@compiled
def hash_into(data: Bytes, bounds: Ints, is_address: bool, key: Ints, digests: Ints) -> None:
    """Hash each value, with the row's digest so far in the key. An empty value changes nothing."""
    for row in range(len(digests)):
        start, end = bounds[row], bounds[row + 1]
        if end > start + 1 or (end > start and data[start] != DASH):
            end = _without_port(data, start, end) if is_address else end
            digests[row] = _siphash(data, U(start), U(end), key[0] ^ digests[row], key[1])


@inlined
def _without_port(data: Bytes, start: int, end: int) -> int:
    """Return where the address ends in `192.0.2.1:80`, `[::1]:80` or HAProxy's `::1:50000`."""
    colon = end - 1
    while colon > start and 48 <= data[colon] <= 57:
        colon -= 1
    if colon == start or data[colon] != COLON:
        return end
    dots = colons = 0
    for at in range(start, colon):
        dots += data[at] == DOT
        colons += data[at] == COLON
    has_port = dots == 3 or data[colon - 1] == CLOSING or (colons > 1 and end - colon > 5)
    return colon if has_port else end


@inlined
def _siphash(data: Bytes, start: Any, end: Any, key0: Any, key1: Any) -> Any:
    a, b = key0 ^ U(0x736F6D6570736575), key1 ^ U(0x646F72616E646F6D)
    c, d = key0 ^ U(0x6C7967656E657261), key1 ^ U(0x7465646279746573)
    at = start
    while at + WORD <= end:
        word = load_word(data, at)
        a, b, c, d = _round(a, b, c, d ^ word)
        a ^= word
        at += WORD
    word = (end - start) << U(56)
    for byte in range(end - at):
        word |= U(data[at + byte]) << U(8) * byte
    a, b, c, d = _round(a, b, c, d ^ word)
    a, c = a ^ word, c ^ U(0xFF)
    for _ in range(3):
        a, b, c, d = _round(a, b, c, d)
    return a ^ b ^ c ^ d


@inlined
def _round(a: Any, b: Any, c: Any, d: Any) -> Any:
    a, c = a + b, c + d
    b, d = _rotate_left(b, 13) ^ a, _rotate_left(d, 16) ^ c
    a, c = _rotate_left(a, 32) + d, c + b
    b, d = _rotate_left(b, 17) ^ c, _rotate_left(d, 21) ^ a
    return a, b, _rotate_left(c, 32), d


@inlined
def _rotate_left(word: Any, bits: int) -> Any:
    return word << U(bits) | word >> U(64 - bits)
