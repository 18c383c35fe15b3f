"""Real quotes must pass only as they are, and nothing simulated may pass at all."""

import base64
import hashlib
import json
import os
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from bench.server import running_server
from bench.workers import loopback_cluster
from darknight import attest
from darknight.attest import AttestationError, Expected

pytest_plugins = ["runs"]

ROOT = Path(__file__).resolve().parents[2]
QUOTES = Path(os.environ.get("DK_QUOTES", ROOT.parent / "shared" / "data" / "attestation"))
VALID = datetime(2025, 7, 1, tzinfo=UTC).timestamp()
STATUS = {"sgx": "ConfigurationAndSWHardeningNeeded", "tdx": "UpToDate"}
# Offsets in Intel's quote formats, as a check on the verifier's own parsing.
REGISTERS = {"sgx": [(112, 32)], "tdx": [(184, 48), (376, 48), (424, 48), (472, 48), (520, 48)]}
REPORT_DATA = {"sgx": 368, "tdx": 568}
ATTRIBUTES = {"sgx": 96, "tdx": 168}
NONCE = "ab" * 32
VERIFIER = {"DARKNIGHT_PYTHON": sys.executable, "PYTHONPATH": str(ROOT / "python")}

needs_quotes = pytest.mark.skipif(
    "DK_QUOTES" not in os.environ and not QUOTES.is_dir(),
    reason="real-quotes: no real quote was verified; set DK_QUOTES to a folder of them",
)


def real_quote(tee):
    quote = (QUOTES / f"{tee}_quote").read_bytes()
    measurement = ",".join(quote[at : at + size].hex() for at, size in REGISTERS[tee])
    expected = Expected(measurement, QUOTES / f"{tee}_quote_collateral.json", [STATUS[tee]])
    return quote, quote[REPORT_DATA[tee] :][:64], expected


def flipped(data, at, bits=1):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


@needs_quotes
@pytest.mark.parametrize("tee", STATUS)
def test_a_real_quote_passes_only_as_it_is(tee):
    quote, bound, expected = real_quote(tee)
    enclave = attest.verify_quote(quote, bound, expected, VALID)
    assert (enclave.tee, enclave.status, enclave.debug) == (tee, STATUS[tee], False)

    def refuses(words, quote=quote, bound=bound, now=VALID, **changes):
        with pytest.raises(AttestationError, match=words):
            attest.verify_quote(quote, bound, replace(expected, **changes), now)

    for at in range(0, REPORT_DATA[tee] + 64 + 400, 23):  # the report, its signature and the key
        refuses("not genuine", quote=flipped(quote, at))
    refuses("not genuine", quote=flipped(quote, ATTRIBUTES[tee], 3))
    refuses("not genuine", quote=quote[:1000])
    refuses("not genuine", now=VALID + 60 * 86400)
    refuses("not genuine", collateral=real_quote("sgx" if tee == "tdx" else "tdx")[2].collateral)
    refuses("does not bind", bound=flipped(bound, 63))
    registers = expected.measurement.split(",")
    for i, register in enumerate(registers):
        changed = [*registers[:i], flipped(bytes.fromhex(register), 0).hex(), *registers[i + 1 :]]
        refuses("other code", measurement=",".join(changed))
    if tee == "sgx":
        refuses("INTEL-SA-00615", accept_status=())
    else:
        refuses("other code", measurement=registers[0])
    with pytest.raises(AttestationError, match="debug"):
        attest.check_enclave(replace(enclave, debug=True), bound, expected)


@pytest.fixture(scope="module")
def fake(bin_dir, small_job, tmp_path_factory):
    """A server with two remote workers, Gramine's system calls, and a plain folder for quotes."""
    folder = tmp_path_factory.mktemp("attestation")
    (folder / "attestation_type").write_text("dcap")
    (folder / "user_report_data").touch()
    (folder / "quote").write_bytes(b"simulated")
    with loopback_cluster(bin_dir, folder, 2) as cluster:
        flags = ["--quotes", folder, "--offload", "all", *cluster.flags()]
        launcher = [sys.executable, Path(__file__).with_name("like_gramine.py")]
        with running_server(bin_dir, small_job.model, folder, *flags, launcher=launcher) as server:
            yield server, folder, [worker.key.public for worker in cluster.workers]
            assert server.stop() == 0, server.log.read_text()


def evidence_of(server):
    return server.ask(f"/v2/attestation?nonce={NONCE}").json()


def test_the_quote_is_asked_to_bind_everything(fake, small_job):
    server, folder, public_keys = fake
    evidence = evidence_of(server)
    assert (evidence["tee"], evidence["quote"]) == ("sgx", (folder / "quote").read_bytes().hex())
    bound = (folder / "user_report_data").read_bytes()
    assert bound == hashlib.sha512(evidence["statement"].encode()).digest()
    statement = json.loads(evidence["statement"])
    assert (statement["nonce"], statement["tls_key"]) == (NONCE, server.pin)
    assert statement["model"]["sha256"] == hashlib.sha256(small_job.model.read_bytes()).hexdigest()
    assert {"scheme": "exact", "k": 1, "private": True}.items() <= statement["privacy"].items()
    assert statement["workers"] == {"local": 0, "keys": [fingerprint(k) for k in public_keys]}


def fingerprint(public_key):
    der = base64.b64decode(public_key.read_text().splitlines()[1])
    return "SHA256:" + hashlib.sha256(der[-32:]).hexdigest()


@needs_quotes
def test_a_simulated_or_replayed_quote_is_rejected(fake, darknight, small_job):
    server, folder, _ = fake
    quote, _, expected = real_quote("tdx")
    expected = replace(expected, model_hash="0" * 64, accept_leak=True)
    before = server.metrics()["darknight_samples_total"]
    flags = ["--measurement", expected.measurement, "--collateral", expected.collateral]
    client = ["infer", small_job.model, small_job.inputs, "--server", server.url, *flags]
    for offered in (b"simulated", quote):
        (folder / "quote").write_bytes(offered)
        assert "not genuine or current" in darknight(*client, expect=4, env=VERIFIER).stderr
        with pytest.raises(AttestationError, match="not genuine or current"):
            attest.attest(server.url, expected)
    with pytest.raises(AttestationError, match="does not bind"):
        attest.check_evidence(evidence_of(server), NONCE, server.pin, expected, VALID)
    assert server.metrics()["darknight_samples_total"] == before


def test_infer_obeys_the_verifier_and_checks_the_workers(fake, darknight, small_job, tmp_path):
    server, folder, public_keys = fake
    verifier, told = tmp_path / "verifier", tmp_path / "told"
    client = ["infer", small_job.model, small_job.inputs, "--server", server.url]
    client += ["--measurement", "m", "--collateral", "c", "--trust", public_keys[0]]

    def run(verdict, *more, expect):
        verifier.write_text(f'#!/bin/sh\necho "$@" > {told}\n{verdict}\n')
        verifier.chmod(0o700)
        return darknight(*client, *more, expect=expect, env={"DARKNIGHT_PYTHON": str(verifier)})

    both = ["--trust", public_keys[1]]
    assert "did not pass" in run("true", *both, expect=4).stderr
    assert "did not pass" in run("echo 'verified: x'; false", *both, expect=4).stderr
    assert fingerprint(public_keys[1]) in run("echo 'verified: x'", expect=4).stderr
    assert len(run("echo 'verified: x'", *both, expect=0).stdout.splitlines()) == 7
    assert (folder / "user_report_data").read_bytes().hex() in told.read_text().split()
