"""The checks of `check-standby` in which a standby or etcd answers, and still could not play its part."""

import http.server
import json
import re
import socket
import threading
import time
import urllib.request

from lib.cluster import Machine
from lib.sandbox import PATIENCE_SECONDS, ROUTER, now, paused, run, wait_for
from lib.scratch import binary
from lib.standby_trial import Trial, expect_refusal
from lib.trials import expect


def expect_not_ready(trial: Trial, owner: Machine, standby: Machine, word: str) -> None:
    roles = owner.roles()
    expect_refusal(owner.attempt("handover"), "not ready", word)
    expect(owner.roles() == roles, "the owner let go all the same")
    trial.expect_files(owner)
    wait_for("status to name the standby", lambda: word in owner.status()["standbys_not_ready"].get(standby.name, ""))
    expect(f"{standby.name} is not ready" in owner.mendfs("status"), "status does not say that in words")
    expect(owner.metrics()["mendfs_standbys_ready"] == 0, "the metrics count the standby as ready")


def not_ready(trial: Trial) -> None:
    """A handover changes nothing if the standby has an old key, has lost its secret or mount point, or is paused."""
    old, new, secret = (trial.network.folder / name for name in ("old.key", "new.key", "own-secret"))
    for key in (old, new):
        run([binary(), "secret", key])
    owner, standby, _ = trial.build({"key_file": str(old)})
    run(["cp", "-p", standby.keys["secret_file"], secret])
    standby.describe(standby.keys | {"secret_file": str(secret)})
    trial.own(owner)
    trial.stand_by(standby)

    run(owner.host.command(binary(), "key", "change", owner.file, "--new-key-file", new))
    owner.describe(owner.keys | {"key_file": str(new)})
    expect_not_ready(trial, owner, standby, "key")
    old.write_bytes(new.read_bytes())
    wait_for("the standby to be ready", lambda: not owner.status()["standbys_not_ready"], every=0.5)

    aside = secret.rename(secret.with_name("aside"))
    expect_not_ready(trial, owner, standby, "own-secret")
    aside.rename(secret)
    standby.root.rmdir()
    expect_not_ready(trial, owner, standby, "mount point")
    standby.root.mkdir()
    with paused(standby):
        expect_refusal(owner.attempt("handover"), "nothing was changed")
        trial.expect_files(owner)
    trial.expect_listed(owner, owner, standby)
    owner.mendfs("handover")
    trial.expect_files(standby)
    expect(owner.exit_code() == 0, "the former owner did not exit with 0")


def undone(trial: Trial) -> None:
    """An owner, even one that is no standby, takes the pool back from a standby that fails after its rehearsal."""
    owner, standby, _ = trial.build()
    trial.own(owner)
    trial.stand_by(standby)
    since = now()
    # The daemon's socket cannot be made, which only a real takeover finds.
    (standby.index / "control.sock/in-the-way").mkdir(parents=True)
    expect_refusal(owner.attempt("handover"), f'"{owner.name}" has the pool')
    expect(standby.exit_code() == 1, "the standby did not exit with 1")
    trial.expect_takeover(owner, since)


def etcd_full(trial: Trial) -> None:
    """Every status tells of a key with no lease, and of an etcd that is full. A handover then changes nothing."""
    owner, standby, _ = machines = trial.build(etcd_options={"quota-backend-bytes": "1000000"})
    trial.own(owner)
    trial.stand_by(standby)

    def wait_for_word(machine: Machine, word: str) -> None:
        wait_for(f"{word!r} on {machine.name}", lambda: word in str(machine.status()["coordinator_problem"]), every=0.5)

    def expect_told(word: str) -> None:
        for machine in machines:
            wait_for_word(machine, word)
        wait_for("mendfs_coordinator_up 0", lambda: standby.metrics()["mendfs_coordinator_up"] == 0, every=0.5)
        expect_refusal(owner.attempt("handover"), word)
        expect(standby.name in owner.status()["standbys"], "the standby is no longer listed")
        trial.expect_files(owner)

    (key,) = (key for key in trial.etcd.ask("get", "--prefix", "/", "--keys-only").stdout.split() if "/owner" in key)
    stuck = key.replace("/owner", "/standby/1")
    trial.etcd.ask("put", stuck, '{"machine": "restored", "is_ready": true}')
    expect_told(stuck)
    trial.etcd.ask("del", stuck)
    trial.expect_listed(owner, owner, standby)

    wait_for("etcd to be full", lambda: trial.etcd.ask("put", "other", given="x" * 400_000).returncode != 0)
    expect_told("space")


def long_lease(trial: Trial) -> None:
    """Where etcd grants only longer leases, that is said, and a plain mount waits for a dead owner's to run out."""
    owner, _, third = trial.build(etcd_options={"election-timeout": "8000"})
    trial.own(owner)
    wait_for("the owner to tell of its lease", lambda: "no lease under 12s" in owner.said())
    owner.kill()
    trial.own(third)
    trial.expect_files(third)


def late_answer(trial: Trial) -> None:
    """A handover goes through although etcd applies its transactions, and answers too late."""
    owner, standby, third = trial.pair()
    delayed = []

    class Relay(http.server.BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            request = self.rfile.read(int(self.headers["content-length"]))
            with urllib.request.urlopen(trial.etcd.urls[0] + self.path, request, PATIENCE_SECONDS) as response:
                answer = response.read()
            if self.path.endswith("/txn") and b'"succeeded":true' in answer:
                delayed.append(now())
                time.sleep(3)
                return
            self.send_response(http.HTTPStatus.OK)
            self.end_headers()
            self.wfile.write(answer)

        def log_message(self, *_: object) -> None:
            """Says nothing."""

    # With two members the transaction is made again, and fails. With one there is only the timeout.
    for members, successor in ((2, standby), (1, owner)):
        with http.server.ThreadingHTTPServer((ROUTER, 0), Relay) as relay:
            threading.Thread(target=relay.serve_forever, daemon=True).start()
            urls = [f"http://{ROUTER}:{relay.server_port}", *trial.etcd.urls]
            third.describe(third.keys | {"coordinator": urls[:members]})
            delayed.clear()
            third.mendfs("handover")
            relay.shutdown()
        expect(bool(delayed), "no answer was late")
        trial.expect_files(successor)
        trial.expect_listed(successor, successor, *({owner, standby} - {successor}))


def answer_names(server: socket.socket) -> None:
    """Gives the address 10.63.0.N for the name host-N.test."""
    while True:
        query, asker = server.recvfrom(512)
        question = query[12 : query.index(b"\0", 12) + 5]
        number = int(question[1 : 1 + question[0]].removeprefix(b"host-"))
        records = [bytes.fromhex("c00c 0001 0001 00000000 0004 0a3f00") + bytes([number])] * (question[-3] == 1)
        counts = bytes([0, 1, 0, len(records), 0, 0, 0, 0])
        server.sendto(query[:2] + b"\x81\x80" + counts + question + b"".join(records), asker)


def slow_names(trial: Trial) -> None:
    """The nodes and etcd are reached by name although the first name server is dead, so each look-up takes 5 s."""
    owner, _, third = trial.build()
    trial.own(owner)
    dead, live = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    dead.bind(("127.0.0.2", 53))
    live.bind(("127.0.0.3", 53))
    threading.Thread(target=answer_names, args=[live], daemon=True).start()
    settings = trial.network.folder / "resolv.conf"
    settings.write_text("nameserver 127.0.0.2\nnameserver 127.0.0.3\n")
    run(["mount", "--bind", settings, "/etc/resolv.conf"])
    third.file.write_text(re.sub(r"//10\.63\.0\.(\d+)", r"//host-\1.test", third.file.read_text()))
    status = json.loads(run([binary(), "status", third.file, "--json"]))
    found = (status["state"], status["owner"], status["coordinator_problem"])
    expect(found == ("healthy", owner.name, None), f"status gives {found}")


CHECKS = [not_ready, undone, etcd_full, long_lease, late_answer, slow_names]
