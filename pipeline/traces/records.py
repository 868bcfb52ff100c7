"""The decoder that the job reads a topic with, when the topic holds the lines of a trace."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from operators.model.arrays import Ints
from operators.settings import CacheSettings
from pipeline.common.addresses import hide_addresses
from pipeline.common.text import printable
from pipeline.messages.decoded import DecodedRecords
from pipeline.traces.assembler import Assembler
from pipeline.traces.batches import to_keyed
from pipeline.traces.diagnostics.report import TraceReport
from pipeline.traces.formats.layout import KnownHeader
from pipeline.traces.record_lines import RecordReader, Values
from pipeline.traces.rows import RowMaker
from pipeline.traces.settings import TraceSettings

# Readers in several processes must agree, and the topic shows its addresses anyway.
SHARED_SECRET = "hrs"
NO_REQUEST = "a header, a comment or an empty record"


class RecordDecoder:
    """The constructor raises if a setting is wrong. No record makes `decode` raise.

    `stored` is an earlier `snapshot`. `sample` may hold a header that went to another partition.
    With `cache`, a note says if a capacity in bytes lacks sizes.
    """

    def __init__(
        self,
        settings: TraceSettings,
        name: str = "the topic",
        stored: dict[str, Any] | None = None,
        sample: Values = (),
        cache: CacheSettings | None = None,
    ) -> None:
        self._report = TraceReport()
        maker = RowMaker(settings, SHARED_SECRET, learns=False, live=True)
        header = KnownHeader(**stored or {})
        self._reader = RecordReader(maker, self._report.add_file(name), settings, header)
        self._assembler = Assembler(settings, self._report, cache)
        self._reported: set[str] = set()
        if not header.names:
            self._reader.look_for_header(sample)

    def decode(
        self,
        values: Values,
        keys: Values | None = None,
        offsets: Sequence[int] | Ints | None = None,
    ) -> DecodedRecords:
        """Viewings are not folded. `offsets` only name places in the notes."""
        report = self._report
        report.skipped = Counter()
        table, faults = self._reader.read(values, keys, offsets)
        rows, skipped = table["line"].to_numpy(), report.skipped
        used = np.zeros(len(values), np.bool_)
        used[rows] = True
        # An unreadable line may have a client's address anywhere, so none of it is shown.
        unreadable = {row: (fault.reason, b"") for row, fault in faults.items() if not used[row]}
        if (others := len(values) - int(used.sum()) - len(unreadable) - skipped.total()) > 0:
            skipped[NO_REQUEST] = others
        if len(rows):
            table = self._assembler.add(table)
            self._assembler.write_notes()
        for reason in report.doubted:
            report.notes[reason] = f"Some rows are kept although {reason}."
        new = [topic for topic in report.notes if topic not in self._reported]
        self._reported.update(new)
        notes = [hide_addresses(printable(report.notes[topic]), "[address]") for topic in new]
        return DecodedRecords(to_keyed(table), rows, unreadable, skipped, notes)

    def snapshot(self) -> dict[str, Any]:
        """Return the table's header, the only state that a restart needs."""
        return self._reader.header._asdict()
