"""The connections that Bytewax holds to the job's other processes."""

import contextlib
import os
import socket
from pathlib import Path

from pipeline.job.settings import split_address

SILENCE_SECONDS = 30
TCP_OPTIONS = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 5, "TCP_USER_TIMEOUT": 1000 * SILENCE_SECONDS}


def notice_lost_peers(addresses: tuple[str, ...]) -> None:
    """Make the connections time out. Bytewax would wait for ever for a host that has lost power."""
    ports = {split_address(address, "--addresses")[1] for address in addresses}
    for path in Path("/dev/fd").iterdir() if ports else ():
        with contextlib.suppress(OSError):  # closed meanwhile, or not connected
            if path.is_socket():
                with socket.socket(fileno=os.dup(int(path.name))) as connection:
                    _limit_silence(connection, ports)


def _limit_silence(connection: socket.socket, ports: set[int]) -> None:
    if connection.family not in (socket.AF_INET, socket.AF_INET6):
        return
    if ports & {connection.getsockname()[1], connection.getpeername()[1]}:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        for name in TCP_OPTIONS.keys() & vars(socket).keys():
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), TCP_OPTIONS[name])
