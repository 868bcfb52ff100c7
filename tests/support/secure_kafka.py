"""A real broker with TLS, SASL and ACLs, and one listener that is advertised wrongly."""

import base64
import json
import subprocess
import time

from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from tests.support.kafka_server import KafkaServer, free_port

PASSWORD = "correct-horse"
USERS = ("admin", "job", "edge")
PROTOCOLS = {
    "tls": "SSL",  # asks for a client certificate
    "sasl": "SASL_PLAINTEXT",
    "both": "SASL_SSL",
    "misnamed": "PLAINTEXT",  # advertised as `closed_address`
}
SECURITY = "org.apache.kafka.common.security"


class SecureKafka(KafkaServer):
    """The user `admin` and clients without SASL may do anything; the others, what is granted."""

    def __init__(self, folder):
        super().__init__(folder, heap="256m")
        self.addresses = {name: f"127.0.0.1:{free_port()}" for name in PROTOCOLS}
        self.closed_address = f"127.0.0.1:{free_port()}"
        _make_certificates(folder)
        self.trust = {"ssl.ca.location": str(folder / "ca.crt")}
        self.certificate = {
            "ssl.certificate.location": str(folder / "client.crt"),
            "ssl.key.location": str(folder / "client.key"),
        }

    def grant(self, user, kind, name, *operations):
        """Allow operations, such as READ, on one TOPIC or GROUP."""
        resource = (ResourceType[kind], name, ResourcePatternType.LITERAL)
        bindings = [
            AclBinding(*resource, f"User:{user}", "*", AclOperation[op], AclPermissionType.ALLOW)
            for op in operations
        ]
        admin = AdminClient({"bootstrap.servers": self.address})
        for answer in admin.create_acls(bindings).values():
            answer.result()
        time.sleep(0.3)  # the broker hears of it from the controller

    def _properties(self):
        plain = super()._properties()
        advertised = self.addresses | {"misnamed": self.closed_address}
        users = " ".join(f'user_{name}="{PASSWORD}"' for name in USERS)
        logins = {
            "plain": f"{SECURITY}.plain.PlainLoginModule required {users};",
            "oauthbearer": f"{SECURITY}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="admin";',
        }
        return plain | {
            "listeners": plain["listeners"] + _listed(self.addresses, "://"),
            "advertised.listeners": plain["advertised.listeners"] + _listed(advertised, "://"),
            "listener.security.protocol.map": (
                plain["listener.security.protocol.map"] + _listed(PROTOCOLS, ":")
            ),
            "num.network.threads": 1,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self._folder / "broker.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self._folder / "ca.crt",
            "listener.name.tls.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
            # With this set, a connection also ends when its token expires.
            "connections.max.reauth.ms": 3_600_000,
            **{
                f"listener.name.{listener}.{mechanism}.sasl.jaas.config": login
                for listener in ("sasl", "both")
                for mechanism, login in logins.items()
            },
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
        }


def login(user, protocol="SASL_PLAINTEXT"):
    return {
        "security.protocol": protocol,
        "sasl.mechanism": "PLAIN",
        "sasl.username": user,
        "sasl.password": PASSWORD,
    }


def unsigned_token(config):
    """A token callback for `admin`. `sasl.oauthbearer.config` may be `lifetime=SECONDS`."""
    expiry = time.time() + float(config.removeprefix("lifetime=") if config else 600)
    parts = [{"alg": "none"}, {"sub": "admin", "iat": time.time() - 1, "exp": expiry}]
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
    return "".join(text.rstrip("=") + "." for text in encoded), expiry


def _listed(values, separator):
    return "".join(f",{name.upper()}{separator}{value}" for name, value in values.items())


def _make_certificates(folder):
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    extras = {"ca": "", "client": signed, "broker": f"{signed} -addext subjectAltName=IP:127.0.0.1"}
    for name, extra in extras.items():
        command = (
            "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 "
            f"-subj /CN={name} -keyout {name}.key -out {name}.crt {extra}"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    pair = (folder / "broker.key").read_text() + (folder / "broker.crt").read_text()
    (folder / "broker.pem").write_text(pair)
