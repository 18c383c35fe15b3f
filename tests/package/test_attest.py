"""The Python client applies the library's rules to a server's statement."""

import hashlib
import json
from contextlib import closing
from dataclasses import replace
from http.client import HTTPSConnection

import pytest
from installation import DEMO

from bench.server import ask, running_server
from bench.workers import loopback_cluster
from darknight import attest
from darknight.attest import AttestationError, Expected

NONCE = "ab" * 32


@pytest.fixture(scope="module")
def server(prefix, tmp_path_factory):
    """It has two remote workers, and a plain folder for quotes."""
    folder = tmp_path_factory.mktemp("attestation")
    (folder / "attestation_type").write_text("dcap")
    (folder / "user_report_data").touch()
    (folder / "quote").write_bytes(b"simulated")
    with loopback_cluster(prefix / "bin", folder, 2) as cluster:
        flags = ["--quotes", folder, "--scheme", "exact", "--offload", "all", *cluster.flags()]
        with running_server(prefix / "bin", DEMO, folder, *flags) as running:
            yield running


def test_the_python_client_checks_the_statement(server, monkeypatch):

    evidence = server.ask(f"/v2/attestation?nonce={NONCE}").json()
    statement = json.loads(evidence["statement"])
    keys = statement["workers"]["keys"]
    assert len(keys) == 2
    good = Expected("m", "c", model_hash=statement["model"]["sha256"], worker_keys=keys)

    def check(change=(), nonce=NONCE, key=server.pin, **wishes):
        """With hardware that would sign whatever the server says."""
        text = evidence["statement"].replace(*change) if change else evidence["statement"]
        enclave = attest.Enclave(
            "sgx", "m", hashlib.sha512(text.encode()).digest(), False, "UpToDate"
        )
        monkeypatch.setattr(attest, "read_quote", lambda *_: enclave)
        return attest.check_evidence(
            evidence | {"statement": text}, nonce, key, replace(good, **wishes)
        )

    assert check()[0] == statement
    for words, arguments in {
        "another nonce": {"nonce": "cd" * 32},
        "another TLS key": {"key": f"sha256//{'A' * 43}="},
        "another model": {"model_hash": "0" * 64},
        "model's hash": {"model_hash": None},
        "unknown worker": {"worker_keys": keys[:1]},
        "weaker than slalom": {"scheme": "slalom"},
        "collusion": {"collusion": 2},
        "check is weaker": {"change": ("freivalds", "none")},
        "shows its workers": {"change": ('"private":true', '"private":false')},
        "records": {"change": ('"records_shares":false', '"records_shares":true')},
        "workers of its own": {"change": ('"local":0', '"local":1')},
        "unreadable": {"change": ("privacy", "piracy")},
        "give that to --worker-key": {"worker_keys": []},
        "--scheme": {"scheme": "unheard of"},
        "or a pin": {"measurement": None},
    }.items():
        with pytest.raises(AttestationError, match=words):
            check(**arguments)
    with pytest.raises(AttestationError, match="no TEE"):
        attest.check_evidence(evidence | {"quote": None}, NONCE, server.pin, good)


def test_a_pinned_server_is_usable_but_not_attested(server):
    checked = attest.attest(server.url, Expected(pin=server.pin))
    assert checked.enclave is None
    with closing(HTTPSConnection("127.0.0.1", server.port, context=checked.ssl_context())) as link:
        assert ask(link, "/v2/models/net").status == 200
    with pytest.raises(AttestationError, match="pinned key"):
        attest.attest(server.url, Expected(pin=f"sha256//{'A' * 43}="))
