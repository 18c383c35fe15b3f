"""Writes this folder's files with a release's programs: record.py BIN_DIR"""

import subprocess
import sys
import tempfile
from pathlib import Path

import conversation as wire
import numpy as np

from bench.small_job import Chain
from bench.workers import listening_worker, make_key

HERE = Path(__file__).parent
STORED, SEAL_KEYS = HERE.parent / "checkpoint1", HERE.parents[1] / "seal" / "format1"
BIN_DIR = Path(sys.argv[1])


def darknight(*words):
    subprocess.run([BIN_DIR / "darknight", *words], check=True, cwd=HERE)


def record(name, folder, *command):
    """Saves what passes on the busiest link to a new worker."""
    key = make_key(BIN_DIR, folder / name)

    def relay(client):
        with wire.connect(worker.address, HERE / "owner.key", folder) as server:
            messages = [wire.read_message(server, wire.ANSWER)]
            client.send(messages[-1])
            while request := wire.read_message(client, wire.REQUEST):
                server.send(request)
                messages += [request, wire.read_message(server, wire.ANSWER)]
                client.send(messages[-1])
            return b"".join(messages)

    with (
        listening_worker(BIN_DIR, key, HERE / "owner.pub") as worker,
        wire.stand_in_worker(HERE / "worker.key", folder, relay) as (address, links),
    ):
        keys = ["--key", "owner.key", "--trust", "worker.pub", "--worker", address]
        darknight(*command, *keys, "--offload", "all", "-o", folder / "out")
    (HERE / f"{name}.wire").write_bytes(max(links, key=len))


def main(folder):
    for name in ("owner", "worker"):
        make_key(BIN_DIR, HERE / name)
    Chain(6).dense(6, 5).save(HERE / "dense.onnx")
    np.save(HERE / "x.npy", np.random.default_rng(0).standard_normal((1, 6), np.float32))
    record("open", folder, "infer", "dense.onnx", "x.npy", "--scheme", "open", "--accept-leak")
    train = ["train", STORED / "model.onnx", "--batch", "4"]
    step = [*train, "--data", STORED / "data.npz", "--steps", "1", "--workers", "2", "-k", "1"]
    record("hidden", folder, *step)
    record("public", folder, *step, "--weights", "public")
    record("gaussian", folder, *step, "--scheme", "gaussian", "--accept-leak")

    owner = ["--to", SEAL_KEYS / "trusted.pub", "--seal-key", SEAL_KEYS / "owner.key"]
    darknight("seal", "--data", STORED / "data.npz", *owner, "-o", "data.sealed")
    train += ["--data", "data.sealed", "--seal-key", SEAL_KEYS / "trusted.key"]
    train += ["--scheme", "trusted", "--optimizer", "adam", "--lr", "0.01"]
    darknight(*train, "--steps", "2", "--checkpoint", "checkpoint.sealed", "-o", folder / "out")
    darknight(*train, "--steps", "4", "-o", "trained.sealed")


with tempfile.TemporaryDirectory() as scratch:
    main(Path(scratch))
