"""Writes a plan, or takes it out again. If nginx refuses the result, every file is put back."""

import contextlib
import difflib
import os
import socket
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from pipeline.errors import HrsError
from pipeline.setup.directives import Configuration
from pipeline.setup.edits import read_exactly, without_edits
from pipeline.setup.host import Places
from pipeline.setup.master import Nginx
from pipeline.setup.plan import Plan

Files = Mapping[Path, str | None]  # None for a file that is not to exist


def changes(files: Files) -> dict[Path, str | None]:
    return {path: text for path, text in files.items() if text != _read(path)}


def diff(files: Files) -> str:
    lines = (
        line if line.endswith("\n") else f"{line}\n"
        for path, text in files.items()
        for line in difflib.unified_diff(
            _lines(_read(path)), _lines(text), str(path), str(path), n=2
        )
    )
    return "".join(lines).encode(errors="replace").decode()


def write_own_files(plan: Plan, places: Places) -> None:
    _write(changes({places.settings: plan.settings_text, **plan.included}))


def apply(plan: Plan, places: Places, nginx: Nginx) -> bool:
    """Return True if a file changed."""
    own = {places.settings: plan.settings_text, **plan.included, **plan.drop_ins}
    files = changes(own | plan.edited)
    port = plan.site.settings.removal_port
    earlier_lines = _read(places.includes[1]) or ""
    is_ours = f"listen 127.0.0.1:{port};" in earlier_lines and plan.is_applied
    if not (is_ours or _is_free(port)):
        raise HrsError(f"port {port} is taken: give another --removal-port")
    _make_folders(plan, places)
    _back_up([path for path in files if path in plan.edited], places)
    # Without changes nginx may still run an older configuration, in which our port is free.
    if files or _is_free(port):
        _install(files, nginx)
    return bool(files)


def removal(places: Places, nginx: Nginx) -> dict[Path, str | None]:
    """Return the changes that undo `apply`. A file with a backup may no longer be included."""
    copies = (path for path in places.backups.glob("*/**/*") if path.is_file())
    former = {Path("/", *copy.relative_to(places.backups).parts[1:]) for copy in copies}
    files: dict[Path, str | None] = {
        path: source.text for path, source in Configuration(nginx.conf).sources.items()
    }
    files |= {path: without_edits(read_exactly(path)) for path in former if path.is_file()}
    return changes(files | dict.fromkeys([*places.includes, *places.drop_ins]))


def undo(files: Files, nginx: Nginx) -> None:
    _install(files, nginx)


def _install(files: Files, nginx: Nginx) -> None:
    before = {path: _read(path) for path in files}
    try:
        _write(files)
        began = time.monotonic()
        if complaint := nginx.test():
            raise HrsError(f"nginx refuses the configuration:\n{complaint}")
        if nginx.pid and not nginx.reload(time.monotonic() - began):
            raise HrsError("nginx passed the test but did not reload. Its error log says why")
    except BaseException as error:
        _write(changes(before))
        if isinstance(error, HrsError):
            raise HrsError(f"{error}\nEvery file is as it was before.") from None
        raise


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def _make_folders(plan: Plan, places: Places) -> None:
    """Our service runs as nginx's workers. The log's folder is the master's, as root opens it."""
    site, account = plan.site, plan.account
    folders = [
        (site.access_log.parent, 0o750, account.master_uid),
        (site.agent_dir, 0o711, account.uid),
    ]
    if state := plan.values.get("state"):
        folders.append((Path(state), 0o700, account.uid))
    for folder, mode, owner in folders:
        with _explained(folder):
            # A package may have made the log's folder, with no knowledge of nginx's user.
            if not folder.exists() or folder == places.log.parent:
                folder.mkdir(parents=True, exist_ok=True)
                folder.chmod(mode)
                if os.geteuid() == 0:
                    os.chown(folder, owner, account.gid)


def _back_up(paths: list[Path], places: Places) -> None:
    """Away from the originals, where an `include` with * would take the copies for sites."""
    folder = places.backups / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"
    if paths:
        with _explained(folder):
            folder.mkdir(0o700, parents=True)  # a configuration may hold secrets
        _write({folder / path.relative_to("/"): read_exactly(path) for path in paths})


def _write(files: Files) -> None:
    """Write in place, which keeps a file's owner, mode, links and SELinux label."""
    for path, text in files.items():
        with _explained(path):
            if text is None:
                path.unlink(missing_ok=True)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text.encode(errors="surrogateescape"))


def _read(path: Path) -> str | None:
    return read_exactly(path) if os.access(path, os.F_OK) else None


def _lines(text: str | None) -> list[str]:
    return (text or "").splitlines(keepends=True)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = ": use sudo" if isinstance(error, PermissionError) else ""
        raise HrsError(f"cannot write {path} ({error.strerror}){advice}") from None
