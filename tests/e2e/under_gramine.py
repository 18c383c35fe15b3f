"""The documented deployment under the real gramine-direct: one enclave, and a worker on its host.

`make test-gramine` runs this file. Quotes come from a stand-in, since there is no TEE.
"""

import json
import os
import re
import shutil
import ssl
import subprocess
import tempfile
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from PIL import Image

from bench.small_job import Job, small_classifier
from bench.workers import listening_worker, make_key, wait_for_address

ROOT = Path(__file__).resolve().parents[2]
GRAMINE = ["gramine-direct", "darknight"]
SEALED = "--seal-key /keys/seal.key --offer /host/offer.json --quotes /host/quotes"


class Enclave:
    def __init__(self, bin_dir, darknight, outside, links):
        self.bin_dir, self.darknight, self.outside, self.links = bin_dir, darknight, outside, links
        self.folder = outside / "enclave"
        self.host = self.folder / "host"
        self.job = Job(outside, small_classifier(), 6)
        self.address = None
        (outside / "worker").mkdir()
        darknight("keygen", "--seal", outside / "owner")
        self.owner = ["--seal-key", outside / "owner.key"]
        (self.host / "quotes").mkdir(parents=True)
        (self.host / "quotes/attestation_type").write_text("dcap")
        (self.host / "quotes/user_report_data").touch()
        (self.host / "quotes/quote").write_bytes(b"\3\0\2\0" + bytes(1020))

    def build(self, command):
        variables = {
            "BUILD": self.bin_dir.parent,
            "ENCLAVE_DIR": self.folder,
            "MODEL": self.job.model,
            "WORKER_KEYS": self.outside / "worker",
            "LINK_DIR": self.links,
            "COMMAND": f"{command} --worker {self.address} --offload all --one-owner",
        }
        words = [f"{name}={value}" for name, value in variables.items()]
        subprocess.run(["make", "-s", "-o", "all", "gramine-direct", *words], cwd=ROOT, check=True)

    def run(self, expect=0):
        result = subprocess.run(
            GRAMINE, cwd=self.folder, capture_output=True, text=True, timeout=300, check=False
        )
        assert result.returncode == expect, result.stdout + result.stderr
        return result.stdout  # where Gramine sends both streams

    def offer(self, name):
        """The key that a first run offers, pinned."""
        assert "made the key" in self.run()
        raw = bytes.fromhex(json.loads((self.host / "offer.json").read_text())["sealing_key"])
        pem = X25519PublicKey.from_public_bytes(raw).public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        (self.outside / name).write_bytes(pem)
        return self.outside / name

    def seal(self, *source, to, name):
        self.darknight("seal", *source, "--to", to, *self.owner, "-o", self.host / name)

    def opened(self, name, sender):
        path = self.outside / name
        self.darknight("unseal", self.host / name, "--from", sender, *self.owner, "-o", path)
        return path


@pytest.fixture
def enclave(bin_dir, darknight, tmp_path):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as links:
        made = Enclave(bin_dir, darknight, tmp_path, links)
        trust = make_key(bin_dir, made.host / "identity").public
        key = make_key(bin_dir, tmp_path / "worker/key")
        flags = ["--link-dir", links, "--device", os.environ.get("DEVICE", "cpu")]
        with listening_worker(bin_dir, key, trust, *flags) as worker:
            made.address = worker.address
            yield made
        assert not os.listdir(links)


def test_sealed_inference_runs_under_lattice_over_the_link_folder(enclave):
    enclave.build(f"infer /model.onnx /host/x -o /host/y --report /host/report {SEALED}")
    key = enclave.offer("enclave.pub")
    assert b"PRIVATE KEY" not in (enclave.folder / "keys/seal.key").read_bytes()
    enclave.seal(enclave.job.inputs, to=key, name="x")
    messages = enclave.run()
    np.testing.assert_allclose(np.load(enclave.opened("y", key)), enclave.job.expected, atol=0.02)

    report = json.loads(enclave.opened("report", key).read_text())
    assert (report["scheme"], report["private"], report["faults"]) == ("lattice", True, [])
    assert [worker["link"] for worker in report["workers"]] == ["link-dir"]
    assert report["offloaded_flop_share"] == 1
    assert re.search(r"6 samples in [\d.]+ s$", messages, re.MULTILINE)
    assert report["trusted_cpu_seconds"] == report["setup_cpu_seconds"] == 0
    assert 0 < report["wall_seconds"] < 300


def test_photos_are_decoded_inside(enclave, tmp_path):
    photos = [tmp_path / f"photo.{kind}" for kind in ("jpg", "png")]
    for photo in photos:
        Image.fromarray(np.arange(192, dtype=np.uint8).reshape(8, 8, 3)).save(photo)
    enclave.build(f"infer /model.onnx /host/x -o /host/y {SEALED}")
    key = enclave.offer("enclave.pub")
    enclave.seal(*photos, to=key, name="x")
    enclave.run()
    plain = tmp_path / "plain.npy"
    enclave.darknight("infer", enclave.job.model, *photos, "--scheme", "trusted", "-o", plain)
    np.testing.assert_allclose(np.load(enclave.opened("y", key)), np.load(plain), atol=0.05)


def test_training_goes_on_after_the_cpu_has_lost_its_key(enclave, tmp_path):
    data = tmp_path / "data.npz"
    np.savez(data, x=enclave.job.samples, y=np.arange(6))
    train = (
        "train /model.onnx --data /host/data -o /host/model --metrics /host/csv --batch 3 "
        f"--checkpoint /host/state --resume {SEALED}"
    )
    enclave.build(f"{train} --steps 1")
    old = enclave.offer("old.pub")
    enclave.seal("--data", data, to=old, name="data")
    enclave.run()

    enclave.build(f"{train} --steps 3")
    manifest = enclave.folder / "darknight.manifest"
    manifest.write_text(manifest.read_text().replace(f'"{"0" * 32}"', f'"{"1" * 32}"'))
    assert "darknight seal --checkpoint" in enclave.run(expect=1)

    (enclave.folder / "keys/seal.key").rename(tmp_path / "lost.key")
    new = enclave.offer("new.pub")
    enclave.seal("--data", data, to=new, name="data")
    shutil.move(enclave.host / "state", tmp_path / "state")
    enclave.seal("--checkpoint", tmp_path / "state", "--from", old, to=new, name="state")
    assert "after step 1" in enclave.run()

    flags = ["--data", data, "--scheme", "trusted", "--batch", 3, "--steps", 3]
    flags += ["-o", tmp_path / "plain.onnx", "--metrics", tmp_path / "plain.csv"]
    enclave.darknight("train", enclave.job.model, *flags)
    sealed, plain = (
        np.genfromtxt(path, delimiter=",", names=True)["loss"]
        for path in (enclave.opened("csv", new), tmp_path / "plain.csv")
    )
    np.testing.assert_allclose(sealed, plain, atol=0.05, equal_nan=False)


def test_the_server_answers_and_stops(enclave, tmp_path):
    enclave.build("serve /model.onnx --listen 127.0.0.1:0 --save-cert /host/cert.pem --quotes none")
    log, x = tmp_path / "log", enclave.job.samples
    with (
        log.open("wb") as output,
        subprocess.Popen(GRAMINE, cwd=enclave.folder, stdout=output) as server,
    ):
        try:
            url = wait_for_address(server, log)
            tls = ssl.create_default_context(cafile=enclave.host / "cert.pem")
            client = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
            )
            tensor = {"name": "input", "datatype": "FP32", "shape": x.shape}
            body = json.dumps({"inputs": [{**tensor, "data": x.ravel().tolist()}]}).encode()
            request = urllib.request.Request(
                f"{url}/v2/models/model/infer", body, {"Content-Type": "application/json"}
            )
            with client.open(request, timeout=120) as answer:
                scores = json.load(answer)["outputs"][0]["data"]
            with client.open(f"{url}/metrics", timeout=120) as answer:
                metrics = answer.read().decode()
            server.terminate()
            assert server.wait(120) == 0, log.read_text()
        finally:
            server.kill()
    np.testing.assert_allclose(np.ravel(scores), enclave.job.expected.ravel(), atol=0.02)
    assert "darknight_connections" in metrics and "process_cpu_seconds_total" not in metrics
