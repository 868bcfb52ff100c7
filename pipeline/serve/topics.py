"""The job's topics for one server: a table in the state folder, which other commands can open."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.errors import HrsError

FILE = "topics.sqlite"
SCHEMA = """
PRAGMA auto_vacuum = FULL;
PRAGMA journal_mode = WAL;
CREATE TABLE IF NOT EXISTS messages (
    topic TEXT NOT NULL, id INTEGER NOT NULL, value BLOB NOT NULL, PRIMARY KEY (topic, id)
);
PRAGMA user_version = 1;
"""
BATCH = 1000
POLL_SECONDS = 0.1
BUSY_SECONDS = 30


class LocalTopic:
    """Implements `DecisionSource` too. One thread at a time may use it.

    A message's id is the microsecond of its writing, so ids keep rising after a truncation.
    """

    kind = "job"

    def __init__(self, state: Path, topic: str) -> None:
        self.path, self._topic = state / FILE, topic
        self.name = f"`hrs serve` in {state}"
        self._connection: sqlite3.Connection | None = None

    def create(self) -> None:
        with self._explained():
            self.path.touch()
        with self._transaction() as database:
            database.executescript(SCHEMA)

    def append(self, values: Sequence[bytes], durable: bool = False) -> None:
        """Unless `durable`, a power cut may lose them. The job then sends `contents` again."""
        with self._transaction() as database:
            database.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            database.execute("BEGIN IMMEDIATE")
            first = max(time.time_ns() // 1000, self.last_id() + 1)
            rows = ((self._topic, first + n, value) for n, value in enumerate(values))
            database.executemany("INSERT INTO messages VALUES (?, ?, ?)", rows)

    def last_id(self) -> int:
        with self._explained():
            query = "SELECT max(id) FROM messages WHERE topic = ?"
            return self._database().execute(query, [self._topic]).fetchone()[0] or 0

    def after(self, last_id: int) -> list[tuple[int, bytes]]:
        """Return the next messages, with their ids."""
        with self._explained():
            query = "SELECT id, value FROM messages WHERE topic = ? AND id > ? ORDER BY id LIMIT ?"
            return self._database().execute(query, [self._topic, last_id, BATCH]).fetchall()

    def truncate(self, last_id: int) -> None:
        with self._transaction() as database:
            query = "DELETE FROM messages WHERE topic = ? AND id > ?"
            database.execute(query, [self._topic, last_id])

    def expire(self, seconds: float) -> None:
        with self._transaction() as database:
            query = "DELETE FROM messages WHERE topic = ? AND id < ?"
            database.execute(query, [self._topic, (time.time() - seconds) * 1e6])

    def read(self, edge: str | None, until_end: bool) -> Iterator[list[bytes]]:
        last_id = 0
        with contextlib.closing(self):
            while True:
                if rows := self.after(last_id):
                    last_id = rows[-1][0]
                    yield [value for _, value in rows]
                if len(rows) < BATCH:
                    yield []
                    if until_end:
                        return
                    time.sleep(POLL_SECONDS)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _database(self) -> sqlite3.Connection:
        if not self._connection:
            self.path.stat()
            address = f"{self.path.absolute().as_uri()}?mode=rw"
            self._connection = sqlite3.connect(
                address, BUSY_SECONDS, check_same_thread=False, uri=True
            )
        return self._connection

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._database() as database:
            yield database

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise HrsError(
                f"there is no {self.path}: start `hrs serve`, or give --brokers for a job on Kafka"
            ) from None
        except (OSError, sqlite3.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise HrsError(f"cannot use {self.path}: {cause}") from None
