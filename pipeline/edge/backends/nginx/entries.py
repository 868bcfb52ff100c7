"""Reads the header of one of nginx's cache files."""

import os
import struct
from typing import NamedTuple

VERSION = 5  # since nginx 1.11.10
# ngx_http_file_cache_header_t: the version, five times, a checksum, milliseconds, where the
# response's headers and its body start, the ETag, Vary, and the variant's digest.
HEADER = struct.Struct("@L5lIHHHB128sB128s16s0L")
KEY_AT = HEADER.size + len(b"\nKEY: ")
USUAL_HEAD_BYTES = 2048
STUB_VARY = "Hrs-Token"  # no viewer sends this header, so nginx gives the agent's stubs to none
# Without O_NOATIME, each read would cause a write to the disk.
READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOATIME


class CacheFileHeader(NamedTuple):
    key: bytes
    vary: bytes
    headers: bytes  # of the response, as the origin sent them
    status: os.stat_result
    date: int  # when the origin's headers came, or when it last said that nothing has changed


def is_stub(entry: CacheFileHeader) -> bool:
    return entry.vary == STUB_VARY.encode()


def read_entry(path: str) -> CacheFileHeader | None:
    """Return None if the file has gone, or is not a cache file of this format version."""
    try:
        descriptor = os.open(path, READ_FLAGS)
    except PermissionError:
        raise
    except OSError:
        return None
    try:
        head = os.read(descriptor, USUAL_HEAD_BYTES)
        if head[HEADER.size : KEY_AT] != b"\nKEY: ":
            return None
        fields = HEADER.unpack_from(head)
        version, *_, date, _, _, headers_at, body_at, _, _, length, vary, _ = fields
        if version != VERSION:
            return None
        if body_at > len(head):
            head += os.read(descriptor, body_at - len(head))
        key, headers = head[KEY_AT : headers_at - 1], head[headers_at:body_at]
        return CacheFileHeader(key, vary[:length], headers, os.fstat(descriptor), date)
    except OSError:
        return None
    finally:
        os.close(descriptor)
