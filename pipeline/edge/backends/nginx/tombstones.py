"""What takes the place of a removed file.

Stock nginx has no purge, but the agent can make it replace any entry with an empty stub, which
keeps its count of the cache's size right. A stub would answer as an expired entry, which
`proxy_cache_lock` does not cover. A missing file would be logged as critical when nginx expires
its key. So the stub is swapped for a tombstone: a dangling symbolic link, which is a plain miss
to viewers, and which nginx deletes in time as it would the file.
"""

# ruff: noqa: PTH108, PTH114, PTH115, PTH211 (pathlib would double the CPU that a removal takes)

import contextlib
import logging
import os
import time

from pipeline.edge.backends.nginx.folder import CacheFolder

NOWHERE = "removed-by-hrs"
# nginx's loader walks the folder a minute after the zone was made, at 2,000 files a second at most.
LOADER_FROM_SECONDS, LOADER_UNTIL_SECONDS, LOADER_FILES_PER_SECOND = 52, 65, 1000
MOST_HIDDEN = 200_000
LEAST_FREE_INODES = 0.1

log = logging.getLogger(__name__)


class Tombstones:
    """Those of one folder. They are hard links to one inode, so that they take none of their own.

    nginx's loader logs each link that it meets as critical, so they are taken away while it runs.
    """

    def __init__(self, folder: CacheFolder) -> None:
        self._folder = folder
        self._descriptors = os.open("/proc/self/fd", os.O_PATH)
        self._inode: int | None = None  # a descriptor of the shared link
        self._hidden: list[str] | None = None  # while the loader may run, the paths to link later
        self._loader_passed: float | None = None  # the `reset_at` whose loader has been waited out
        self._short_of_inodes = False

    def replace(self, path: str) -> None:
        """Put a tombstone in a stub's place."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(path)
            if self._hidden is None:
                self._link(path)
            else:
                self._hidden.append(path)

    def delete_all(self) -> None:
        """Call when nginx has a new zone: it has forgotten the links, and would keep them."""
        self._hidden = None
        for name in self._folder.links():
            _delete(self._folder.path(name))

    def avoid_loader(self, reset_at: float, files: int) -> None:
        """Call every few seconds, with the time at which nginx made the zone."""
        age = time.time() - reset_at
        if reset_at == self._loader_passed or age < LOADER_FROM_SECONDS:
            return
        is_over = age > LOADER_UNTIL_SECONDS + files / LOADER_FILES_PER_SECOND
        if is_over or len(self._hidden or ()) > MOST_HIDDEN:
            self._loader_passed = reset_at
            self._restore()
        elif self._hidden is None:
            self._hidden = list(filter(_delete, map(self._folder.path, self._folder.links())))

    def guard_inodes(self) -> None:
        """Do without tombstones while inodes are short, as tmpfs counts a hard link as one."""
        disk = os.statvfs(self._folder.root)
        is_short = disk.f_favail < LEAST_FREE_INODES * disk.f_files * (1 + self._short_of_inodes)
        if is_short and not self._short_of_inodes:
            log.warning(
                "%s is short of inodes, so removed files leave no link. nginx will log a harmless "
                '"unlink() failed" for each',
                self._folder.root,
            )
            self.delete_all()
        self._short_of_inodes = is_short

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._restore()
        self._drop_inode()
        os.close(self._descriptors)

    def _restore(self) -> None:
        hidden, self._hidden = self._hidden, None
        for path in hidden or ():
            with contextlib.suppress(FileNotFoundError):
                self._link(path)

    def _link(self, path: str) -> None:
        if self._short_of_inodes:
            return
        with contextlib.suppress(FileExistsError):  # nginx has stored the file again
            if self._inode is not None:
                try:
                    os.link(str(self._inode), path, src_dir_fd=self._descriptors)
                    return
                except OSError:  # the inode may have too many links, or none any more
                    if os.path.lexists(path):
                        return
                    self._drop_inode()
            os.symlink(NOWHERE, path)
            self._inode = os.open(path, os.O_PATH | os.O_NOFOLLOW)
            if not os.path.islink(path):  # nginx was quicker, and its file must get no other name
                self._drop_inode()

    def _drop_inode(self) -> None:
        if self._inode is not None:
            os.close(self._inode)
        self._inode = None


def _delete(path: str) -> bool:
    """Return True if there was a tombstone."""
    with contextlib.suppress(OSError):
        if os.readlink(path) == NOWHERE:
            os.unlink(path)
            return True
    return False
