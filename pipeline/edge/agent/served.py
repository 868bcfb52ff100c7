"""A request that the cache has served."""

from typing import NamedTuple


class ServedRequest(NamedTuple):
    """Its text is decoded as Latin-1, so each character is one byte of the request."""

    target: str
    status: int
    bytes: int
    agent: str
    cache_status: int  # HIT, MISS and so on, of operators.records
    headers: dict[str, str]  # those that the log has as name="value", such as the host
    first: int = 0  # the first byte of a partial response
    length: int = 0  # of the whole file; 0 if the log does not tell
    key: str = ""  # the cache's own key, if it is logged. Unlike the rest, it is decoded as UTF-8
    slice_bytes: int | None = None  # if it is logged; 0 where files are not sliced
    began: float = 0  # in Unix seconds, if it is logged
    ended: float = 0  # likewise

    def slices(self, usual_size: int) -> range:
        """Return the first bytes of the slices that it was served from, if any."""
        size = usual_size if self.slice_bytes is None else self.slice_bytes
        end = self.first + max(self.bytes, 1)
        return range(self.first - self.first % size, end, size) if size else range(0)
