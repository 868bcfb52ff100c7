"""Two hosts on one machine: network namespaces joined by a cable. Needs root, ip and nft."""

import contextlib
import ctypes
import os
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLONE_NEWNET = 0x40000000
DROP_ALL = (
    "add table ip cut",
    "add chain ip cut incoming { type filter hook input priority 0; }",
    "add rule ip cut incoming iif cable drop",
)


class Host:
    """A namespace whose only ways out are the cable, and a relay to one port on our loopback."""

    def __init__(self, stack: contextlib.ExitStack, number: int, port: int) -> None:
        self.name, self.address = f"hrs-{os.getpid()}-{number}", f"10.77.0.{number + 1}"
        self.inside = ["ip", "netns", "exec", self.name]
        self.received = 0  # bytes, through the relay
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", self.name])
        self.run("ip link set lo up")
        with ThreadPoolExecutor(1) as visitor:
            listener = stack.enter_context(visitor.submit(self._listen, port).result())
        stack.callback(listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self._relay, args=[listener, port], daemon=True).start()

    def run(self, command: str) -> None:
        subprocess.run([*self.inside, *command.split()], check=True)

    def _listen(self, port: int) -> socket.socket:
        """Move the calling thread into the namespace, where its socket then stays."""
        with Path("/run/netns", self.name).open() as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), f"cannot enter {self.name}")
        return socket.create_server(("127.0.0.1", port))

    def _relay(self, listener: socket.socket, port: int) -> None:
        with contextlib.suppress(OSError):
            while client := listener.accept()[0]:
                server = socket.create_connection(("127.0.0.1", port))
                for ends in ((client, server, False), (server, client, True)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source: socket.socket, sink: socket.socket, inward: bool) -> None:
        with source:
            with contextlib.suppress(OSError):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                while data := source.recv(1 << 16):
                    self.received += inward * len(data)
                    sink.sendall(data)
            with contextlib.suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)


def two_hosts(stack: contextlib.ExitStack, port: int) -> list[Host]:
    hosts = [Host(stack, number, port) for number in (0, 1)]
    hosts[0].run(f"ip link add cable type veth peer name cable netns {hosts[1].name}")
    for host in hosts:
        host.run(f"ip address add {host.address}/30 dev cable")
        host.run("ip link set cable up")
    return hosts


@contextlib.contextmanager
def partition(hosts: list[Host]):
    """Drop every packet on the cable, without telling either side."""
    for host in hosts:
        host.run(f"nft {' ; '.join(DROP_ALL)}")
    yield
    for host in hosts:
        host.run("nft delete table ip cut")
