"""What the machine around nginx needs: folders, the service's user, and SELinux's leave."""

import grp
import pwd
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pipeline.edge.agent.backend import Check
from pipeline.edge.validation import checked_path
from pipeline.errors import HrsError
from pipeline.setup.directives import Directive
from pipeline.setup.master import Nginx
from pipeline.setup.settings import SYSTEM_FOLDER

SELINUX = Path("/sys/fs/selinux/enforce")


@dataclass(frozen=True)
class Places:
    """With the usual --output, files go where a system keeps them. With another, all go there."""

    folder: Path
    log: Path
    state: Path
    agent_dir: Path | None = None  # else beside the cache, which nginx's workers surely reach
    units: Path | None = None

    @classmethod
    def under(cls, output: str) -> "Places":
        folder = Path(checked_path("--output", output))
        if folder != Path(SYSTEM_FOLDER).resolve():
            return cls(folder, folder / "log/access.log", folder / "state")
        log, state = Path("/var/log/hrs/access.log"), Path("/var/lib/hrs")
        return cls(folder, log, state, Path("/var/lib/hrs-agent"), Path("/etc/systemd/system"))

    @property
    def settings(self) -> Path:
        return self.folder / "hrs.toml"

    @property
    def includes(self) -> tuple[Path, Path]:
        return self.folder / "nginx-log.conf", self.folder / "nginx-agent.conf"

    @property
    def backups(self) -> Path:
        return self.folder / "backup"

    @property
    def drop_ins(self) -> list[Path]:
        services = ("hrs", "hrs-edge") if self.units else ()
        return [Path(f"{self.units}/{name}.service.d/setup.conf") for name in services]


class Account(NamedTuple):
    name: str
    uid: int
    gid: int
    master_uid: int = 0


def workers_account(root: Directive, nginx: Nginx) -> Account:
    """nginx obeys `user` only if root starts it."""
    if nginx.uid:
        return Account(str(nginx.uid), nginx.uid, nginx.gid, nginx.uid)
    stated = [found.args for found in root.own("user")] or [[nginx.built_with("user", "nobody")]]
    name, *group = stated[0]
    try:
        user = pwd.getpwnam(name)
        return Account(name, user.pw_uid, grp.getgrnam(group[0]).gr_gid if group else user.pw_gid)
    except KeyError:
        raise HrsError(f"nginx's `user {' '.join(stated[0])}` does not exist here") from None


def drop_in(account: Account, folders: Sequence[Path]) -> str:
    """Return what the services must know of this server."""
    paths = " ".join(f'"-{folder}"'.replace("%", "%%") for folder in folders)
    lines = ["# Written by `hrs setup`.", "[Service]", f"User={account.name}"]
    return "\n".join([*lines, f"ReadWritePaths={paths}", ""])


def of_selinux(port: int, log: Path, agent_dir: Path) -> Iterator[Check]:
    """Stock policy lets nginx neither bind our port, connect to it, nor use our folders."""
    if not SELINUX.exists() or SELINUX.read_text().strip() != "1":
        return
    yield Check("?", "SELinux", "it is enforcing. Unless you have, allow nginx our lines, as root:")
    folders = {"httpd_log_t": log.parent, "httpd_cache_t": agent_dir}
    quoted = " ".join(shlex.quote(str(folder)) for folder in folders.values())
    for command in (
        f"semanage port -a -t http_port_t -p tcp {port}",
        "setsebool -P httpd_can_network_relay 1",
        *(f"semanage fcontext -a -t {k} {shlex.quote(f'{v}(/.*)?')}" for k, v in folders.items()),
        f"mkdir -p {quoted}",
        f"restorecon -R {quoted}",
    ):
        yield Check("?", "SELinux", command)
