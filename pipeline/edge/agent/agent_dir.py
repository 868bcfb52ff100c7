"""The folder in which the agent keeps its own state."""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path

from pipeline.common.files import atomic_write, lock_file
from pipeline.errors import HrsError

MARK = "hrs-agent.json"
LOG_POSITION = "sent-log.json"  # of what Kafka has confirmed


class AgentDir:
    """Other users can open its files but not list them, so a file's name can be a secret."""

    def __init__(self, root: Path, edge: str, dry_run: bool = False) -> None:
        self.root, self._edge, self._dry_run = root, edge, dry_run
        self.index = root / "index.sqlite"
        self.inherited_until = math.inf

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Create and lock the folder. At the first start, record the time."""
        with contextlib.ExitStack() as stack:
            try:
                self.root.mkdir(parents=True, exist_ok=True)
                names = {file.name for file in self.root.iterdir()} - {"lost+found"}
                if names and "lock" not in names:
                    raise HrsError(f"--agent-dir: {self.root} holds other files; name a new folder")
                self.root.chmod(0o711)
                stack.enter_context(lock_file(self.root / "lock"))
                self._read_mark()
            except BlockingIOError:
                raise HrsError(f"another `hrs edge` is using {self.root}") from None
            except OSError as error:
                raise HrsError(f"--agent-dir: cannot use {self.root}: {error.strerror}") from None
            yield

    def inherit(self, until: float) -> None:
        """Record that what was stored before this moment predates the agent or the job."""
        self.inherited_until = until
        if not self._dry_run:  # or the first real run would remove all that was stored since
            mark = {"v": 1, "edge": self._edge, "inherited_until": until}
            with atomic_write(self.root / MARK) as file:
                file.write(json.dumps(mark).encode())

    def _read_mark(self) -> None:
        path = self.root / MARK
        if not path.exists():
            self.inherit(time.time())
            return
        try:
            mark = json.loads(path.read_bytes())
            edge, self.inherited_until = mark["edge"], float(mark["inherited_until"])
        except (ValueError, LookupError, TypeError):
            raise HrsError(
                f"{path} is damaged: delete it and restart, which keeps what is cached"
            ) from None
        if edge != self._edge:
            raise HrsError(f"--agent-dir: {self.root} belongs to edge {edge!r}, not {self._edge!r}")
