"""A real etcd for a sandbox, each member on a host of its own, and certificates for it."""

import http.client
import ssl
import subprocess
from pathlib import Path

from lib.sandbox import Daemon, Network, attempt, run, wait_for
from lib.scratch import Document

CLIENT_PORT = 2379
PEER_PORT = 2380


class Authority:
    """A new certificate authority."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.certificate, self.key = self.make("authority", [])

    def make(self, name: str, options: list[str | Path]) -> tuple[Path, Path]:
        certificate, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        run([*request, "-subj", f"/CN={self.folder.name} {name}", "-out", certificate, "-keyout", key, *options])
        return certificate, key

    def issue(self, name: str, address: str) -> tuple[Path, Path]:
        """A certificate and its key. It serves both ends, since etcd's JSON gateway is a client of its own server."""
        extensions = ["basicConstraints=CA:FALSE", "extendedKeyUsage=serverAuth,clientAuth"]
        options = [word for text in [*extensions, f"subjectAltName=IP:{address}"] for word in ("-addext", text)]
        return self.make(name, ["-CA", self.certificate, "-CAkey", self.key, *options])


class Etcd:
    """With an authority, it speaks TLS and asks its clients for certificates."""

    def __init__(
        self, network: Network, members: int, authority: Authority | None = None, more: Document | None = None
    ) -> None:
        self.hosts = [network.add_host(f"etcd{number}") for number in range(1, members + 1)]
        self.urls = [f"{'https' if authority else 'http'}://{host.address}:{CLIENT_PORT}" for host in self.hosts]
        self.members: list[Daemon] = []
        self.tls: ssl.SSLContext | None = None
        peers = {host.name: f"http://{host.address}:{PEER_PORT}" for host in self.hosts}
        for host, url in zip(self.hosts, self.urls, strict=True):
            options = {
                "name": host.name,
                "data-dir": network.folder / host.name,
                "listen-client-urls": url,
                "advertise-client-urls": url,
                "listen-peer-urls": peers[host.name],
                "initial-advertise-peer-urls": peers[host.name],
                "initial-cluster": ",".join(f"{name}={peer}" for name, peer in peers.items()),
            }
            if authority:
                certificate, key = authority.issue(host.name, host.address)
                options |= {"cert-file": certificate, "key-file": key}
                options |= {"client-cert-auth": "true", "trusted-ca-file": authority.certificate}
                self.tls = ssl.create_default_context(cafile=authority.certificate)
                self.tls.load_cert_chain(certificate, key)
            words = (f"--{name}={value}" for name, value in (options | (more or {})).items())
            self.members.append(Daemon(host, network.logs / f"{host.name}.log", "etcd", *words))
            self.members[-1].start()

    def ask(self, *words: str, given: str = "") -> subprocess.CompletedProcess[str]:
        return attempt(["etcdctl", f"--endpoints={self.urls[0]}", *words], given)

    def is_healthy(self, member: Daemon) -> bool:
        member.expect_running()
        connection = http.client.HTTPConnection(member.host.address, CLIENT_PORT, timeout=5)
        if self.tls:
            connection = http.client.HTTPSConnection(member.host.address, CLIENT_PORT, timeout=5, context=self.tls)
        try:
            connection.request("GET", "/health")
            return connection.getresponse().status == http.HTTPStatus.OK
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()

    def wait_until_healthy(self) -> None:
        wait_for("etcd to be healthy", lambda: all(map(self.is_healthy, self.members)), every=0.25)
