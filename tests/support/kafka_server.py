"""A real Apache Kafka broker on loopback, from its Maven artefact. `make broker` runs this file."""

import argparse
import base64
import contextlib
import fcntl
import hashlib
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections import deque
from pathlib import Path
from typing import Self

POM = Path(__file__).with_name("pom.xml")
HOME = Path(__file__).parents[2] / ".kafka"
START_SECONDS = 120
_RECENT_PORTS: deque[int] = deque(maxlen=100)


class KafkaUnavailableError(Exception):
    """This machine cannot run the broker. The message says why."""


def free_port() -> int:
    """Return a port that is free, and was not returned lately: its server may be yet to start."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        if port not in _RECENT_PORTS:
            _RECENT_PORTS.append(port)
            return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def fetch_jars() -> Path:
    """Return the folder of the broker's jars, which Maven fills the first time."""
    jars = HOME / f"jars-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    for tool in ("java",) if jars.exists() else ("java", "mvn"):
        if not shutil.which(tool):
            raise KafkaUnavailableError(f"Kafka needs Java 17 and Maven, and `{tool}` is missing")
    HOME.mkdir(exist_ok=True)
    with (HOME / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.exists():
            partial = jars.with_suffix(".partial")
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
            maven = subprocess.run(["mvn", "-B", "-q", "-f", POM, *goal], capture_output=True)
            if maven.returncode:
                raise KafkaUnavailableError(f"Maven could not fetch Kafka: {maven.stdout.decode()}")
            partial.rename(jars)
    return jars


class KafkaServer:
    """One broker in KRaft mode. It keeps its data in `folder`, so it may be stopped and started.

    With `users` (name: password) it also listens at `sasl_address`, for SASL/PLAIN.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        users: dict[str, str] | None = None,
        heap: str = "512m",
    ) -> None:
        self._folder, self._users, self._heap = folder, users, heap
        self._port, self._sasl_port, self._controller_port = (
            port or free_port(),
            free_port(),
            free_port(),
        )
        self._process: subprocess.Popen[bytes] | None = None
        self.address = f"127.0.0.1:{self._port}"
        self.sasl_address = f"127.0.0.1:{self._sasl_port}"
        self.log = folder / "broker.log"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """Start the broker, and return once it serves."""
        if is_listening(self._port):
            raise KafkaUnavailableError(f"something already listens at {self.address}")
        java = [
            "java",
            f"-Xmx{self._heap}",
            "-XX:+UseSerialGC",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
            *("-cp", f"{fetch_jars()}/*"),
        ]
        self._folder.mkdir(parents=True, exist_ok=True)
        config = self._folder / "server.properties"
        config.write_text("".join(f"{key}={value}\n" for key, value in self._properties().items()))
        with self.log.open("wb") as log:
            if not (self._folder / "data" / "meta.properties").exists():
                cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
                storage = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
                subprocess.run([*java, *storage, "-c", config], stdout=log, stderr=log)
            self._process = subprocess.Popen([*java, "kafka.Kafka", config], stdout=log, stderr=log)
        deadline = time.monotonic() + START_SECONDS
        while b"Kafka Server started" not in self.log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"Kafka did not start: {self.log.read_text()[-2000:]}")
            time.sleep(0.1)

    def stop(self) -> None:
        """Shut down in good order."""
        self._end(signal.SIGTERM)

    def kill(self) -> None:
        self._end(signal.SIGKILL)

    def wait(self) -> None:
        if self._process:
            self._process.wait()

    def _end(self, how: signal.Signals) -> None:
        if self._process:
            self._process.send_signal(how)
        self.wait()

    def _properties(self) -> dict[str, object]:
        controller = f"127.0.0.1:{self._controller_port}"
        listeners = f"PLAINTEXT://{self.address}"
        sasl = {}
        if self._users:
            listeners += f",SASL_PLAINTEXT://{self.sasl_address}"
            users = " ".join(f'user_{name}="{secret}"' for name, secret in self._users.items())
            sasl = {
                "sasl.enabled.mechanisms": "PLAIN",
                "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
                    f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
                ),
            }
        return sasl | {
            "node.id": 1,
            "process.roles": "broker,controller",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listener.security.protocol.map": (
                "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT"
            ),
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "log.dirs": (self._folder / "data").resolve(),
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            # A killed broker may register again only once its old session has run out.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 6000,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description="Run Apache Kafka on loopback until Ctrl-C.")
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--folder", type=Path, default=HOME / "broker", help="where data is kept")
    parser.add_argument("--fetch", action="store_true", help="only download the jars")
    arguments = parser.parse_args()
    if arguments.fetch:
        fetch_jars()
        return
    server = KafkaServer(arguments.folder, arguments.port)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            print("Starting Apache Kafka; the first time, Maven fetches it.", flush=True)
            server.start()
            print(f"Kafka is at {server.address}, with data in {arguments.folder}.", flush=True)
            server.wait()
            sys.exit(f"Kafka stopped: see {server.log}")
    except KafkaUnavailableError as error:
        sys.exit(str(error))
    finally:
        server.stop()


if __name__ == "__main__":
    main()
