"""What the cache stores, in SQLite, so that memory stays small and a restart rereads nothing."""

import logging
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from pipeline.errors import HrsError

FORMAT = 3  # SQLite's user_version, which format 1 left at 0
PRAGMAS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA cache_size = -8000;
PRAGMA journal_size_limit = 16000000;
"""
BY_PART = "CREATE INDEX IF NOT EXISTS by_part ON items (video, part)"
TABLES = f"""
CREATE TABLE IF NOT EXISTS items (
    name TEXT, video TEXT, bytes INT, stored REAL, inode INT, sliced INT, since REAL,
    part TEXT, zone INT, spare REAL, key BLOB, PRIMARY KEY (zone, name)
) WITHOUT ROWID;
{BY_PART};
CREATE INDEX IF NOT EXISTS on_hold ON items (since) WHERE since IS NOT NULL;
CREATE INDEX IF NOT EXISTS spares ON items (zone, spare) WHERE spare IS NOT NULL;
CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT);
PRAGMA user_version = {FORMAT};
"""
FROM_FORMAT_1 = f"""
ALTER TABLE items RENAME TO old_items;
{TABLES}
INSERT INTO items SELECT *, NULL, 0, NULL, NULL FROM old_items;
DROP TABLE old_items;
UPDATE notes SET value = substr(value, length('1 ') + 1) WHERE name = 'meaning';
"""
FROM_FORMAT_2 = f"ALTER TABLE items ADD COLUMN key BLOB; {TABLES}"
INSERT = "INSERT INTO items VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
EVICTED = 0.0  # as `since`: the item goes at once, even if its video is admitted again
BLOCK = 4096  # a file takes whole blocks of the disk, and nginx counts those

log = logging.getLogger(__name__)

Key = bytes
Wants = Callable[[str, str], bool]  # takes a video and a part


class CacheItem(NamedTuple):
    """One stored response."""

    name: str  # what the cache needs to remove it
    video: str | None  # None if it belongs to no video; then it is left alone
    bytes: int
    stored: float
    inode: int = 0
    sliced: int = 0  # the same for all slices of one file
    since: float | None = None  # when its grace period began; None once that is over
    part: str | None = ""  # its name within the video; None if that is unknown
    zone: int = 0  # which of the cache's disks has it
    spare: float | None = None  # if it is not wanted, its place in the order of removal
    key: Key | None = None  # if the cache knows it by a key, and that alone

    def is_wanted(self, wants: Wants) -> bool:
        return self.video is not None and wants(self.video, self.part or "")


class CacheIndex:
    """Only one thread may use it, though any may read the totals.

    `fingerprint` stands for the settings that map items to videos, and `naming` for those that
    name their parts. A damaged index, or one with another fingerprint, starts empty.
    """

    def __init__(self, path: Path | None, fingerprint: str, naming: str = "") -> None:
        self._path, self._fingerprint, self._naming = path, fingerprint, naming
        self.on_delete: Callable[[CacheItem], None] = lambda item: None
        self._db = sqlite3.connect(path or "")  # with no name, a temporary file
        try:
            self._prepare()
        except sqlite3.Error as error:
            self.reopen(error)

    def reopen(self, error: Exception) -> None:
        """Go back to the last commit after an error, or start empty if the file is damaged."""
        self._db.close()
        if self._path and type(error) is sqlite3.DatabaseError:
            log.warning("rebuilding %s: %s", self._path, error)
            for file in self._path.parent.glob(f"{self._path.name}*"):
                file.unlink()
        self._db = sqlite3.connect(self._path or "")
        self._prepare()

    def _prepare(self) -> None:
        db = self._db
        db.executescript(PRAGMAS)
        [version] = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise HrsError(f"{self._path} was written by a later version: upgrade hrs")
        is_format_1 = not version and db.execute("PRAGMA table_info(items)").fetchall()
        script = FROM_FORMAT_1 if is_format_1 else FROM_FORMAT_2 if version == 2 else TABLES
        db.executescript(f"BEGIN; {script} COMMIT;")
        if self.note("meaning") != self._fingerprint:
            db.executescript("DELETE FROM items; DELETE FROM notes")
            self.set_note("meaning", self._fingerprint)
        if self.note("naming") != self._naming:
            db.execute("UPDATE items SET part = NULL WHERE part IS NOT NULL")
            self.set_note("naming", self._naming)
        self._count()

    def put(self, item: CacheItem) -> None:
        self.forget(item.name, item.zone)
        self._db.execute(INSERT, item)
        self._add(item, 1)

    def forget(self, name: str, zone: int = 0) -> CacheItem | None:
        """Delete an item, and return it if it was there."""
        for item in self._select("zone = ? AND name = ?", zone, name):
            self.delete(item)
            return item
        return None

    def delete(self, item: CacheItem) -> None:
        """Like `forget`, but quicker, for an item that was just read from the index."""
        query = "DELETE FROM items WHERE zone = ? AND name = ?"
        self._add(item, -self._db.execute(query, (item.zone, item.name)).rowcount)
        self.on_delete(item)

    def match(
        self,
        listing: Iterable[tuple[str, int]],
        read: Callable[[Iterable[str]], Iterable[tuple]],
        zone: int = 0,
    ) -> None:
        """Make a zone have just the listed names and inodes. Only new names are `read`."""
        db = self._db
        db.execute("CREATE TEMP TABLE listed (name TEXT PRIMARY KEY, inode INT) WITHOUT ROWID")
        db.executemany("INSERT OR REPLACE INTO listed VALUES (?, ?)", listing)
        db.execute(
            "DELETE FROM items WHERE zone = ? AND (part IS NULL OR inode IS NOT "
            "(SELECT inode FROM listed WHERE listed.name = items.name))",
            [zone],
        )
        db.execute(
            "DELETE FROM listed WHERE name IN (SELECT name FROM items WHERE zone = ?)", [zone]
        )
        if not self._select("1 LIMIT 1"):  # sorting once is far quicker than inserting at random
            db.execute("DROP INDEX by_part")
        db.executemany(INSERT, read(name for (name,) in db.execute("SELECT name FROM listed")))
        db.execute(BY_PART)
        db.execute("DROP TABLE listed")
        self._count()

    def keep_zones(self, count: int) -> None:
        self._db.execute("DELETE FROM items WHERE zone >= ?", [count])

    def has_video(self, video: str) -> bool:
        return bool(self._select("video = ? AND since IS NOT ? LIMIT 1", video, EVICTED))

    def has_part(self, video: str, part: str) -> bool:
        return self.stored_at(video, part) is not None

    def stored_at(self, video: str, part: str) -> float | None:
        query = "SELECT min(stored) FROM items WHERE video = ? AND part = ?"
        return self._db.execute(query, (video, part)).fetchone()[0]

    def of_part(self, video: str, part: str) -> list[CacheItem]:
        return self._select("video = ? AND part = ? ORDER BY stored", video, part)

    def of_video(self, video: str) -> list[CacheItem]:
        return self._select("video = ? ORDER BY stored", video)

    def after(self, zone: int, name: str, limit: int) -> list[CacheItem]:
        """Return the next items in the order of their names."""
        return self._select("zone = ? AND name > ? ORDER BY name LIMIT ?", zone, name, limit)

    def due(self, before: float, limit: int) -> list[CacheItem]:
        """Return the items whose grace period began before a moment, oldest first."""
        return self._select("since <= ? ORDER BY since LIMIT ?", before, limit)

    def spares(self, zone: int, limit: int) -> list[CacheItem]:
        """Return spare items in the order of their removal."""
        return self._select("zone = ? AND spare IS NOT NULL ORDER BY spare LIMIT ?", zone, limit)

    def due_bytes(self, before: float) -> int:
        query = "SELECT total(bytes) FROM items WHERE since <= ?"
        return int(self._db.execute(query, [before]).fetchone()[0])

    def mark(self, item: CacheItem, since: float | None = None, spare: float | None = None) -> None:
        """Start an item's grace period, make it spare, or with neither keep it."""
        query = "UPDATE items SET since = ?, spare = ? WHERE zone = ? AND name = ?"
        self._db.execute(query, (since, spare, item.zone, item.name))

    def move_spare(self, video: str, part: str, place: float) -> None:
        query = "UPDATE items SET spare = ? WHERE video = ? AND part = ? AND spare IS NOT NULL"
        self._db.execute(query, (place, video, part))

    def start_grace_of_unwanted(self, wants: Wants, stored_after: float) -> None:
        self._mark_unwanted("since = stored, spare = NULL", wants, "stored > ?", stored_after)

    def spare_unwanted(self, wants: Wants) -> None:
        self._mark_unwanted("spare = stored", wants, "spare IS NULL")

    def end_grace(self, stored_until: float) -> None:
        """End the grace period of older items, and keep them."""
        query = "UPDATE items SET since = NULL WHERE since IS NOT NULL AND stored <= ?"
        self._db.execute(query, [stored_until])

    def note(self, name: str) -> str | None:
        row = self._db.execute("SELECT value FROM notes WHERE name = ?", [name]).fetchone()
        return row[0] if row else None

    def set_note(self, name: str, value: str) -> None:
        self._db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", [name, value])

    def commit(self) -> None:
        self._db.commit()

    def close(self) -> None:
        self._db.close()

    def _select(self, condition: str, *values: object) -> list[CacheItem]:
        rows = self._db.execute(f"SELECT * FROM items WHERE {condition}", values)
        return list(map(CacheItem._make, rows))

    def _mark_unwanted(self, change: str, wants: Wants, condition: str, *values: object) -> None:
        self._db.create_function("wants", 2, wants)
        self._db.execute(
            f"UPDATE items SET {change} WHERE since IS NULL AND {condition} "
            "AND video IS NOT NULL AND NOT wants(video, ifnull(part, ''))",
            values,
        )

    def _add(self, item: CacheItem, sign: int) -> None:
        self.files[item.zone] += sign
        self.used[item.zone] += sign * on_disk(item.bytes)
        if item.video is None:
            self.other_items += sign
        else:
            self.items += sign
            self.bytes += sign * item.bytes

    def _count(self) -> None:
        rows = self._db.execute(
            f"SELECT zone, count(*), sum((bytes + {BLOCK - 1}) / {BLOCK}) * {BLOCK}, count(video), "
            "sum(iif(video IS NULL, 0, bytes)) FROM items GROUP BY zone"
        ).fetchall()
        # By zone: all of its items, and the disk space that they take.
        self.files = Counter({row[0]: row[1] for row in rows})
        self.used = Counter({row[0]: row[2] for row in rows})
        # Of videos, in all zones.
        self.items, self.bytes = sum(row[3] for row in rows), sum(row[4] for row in rows)
        self.other_items = self.files.total() - self.items


def on_disk(size: int) -> int:
    return -(-size // BLOCK) * BLOCK
