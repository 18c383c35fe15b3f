"""What deploy/ sets up, as far as it can be tried with no TEE and no Gramine.

under_gramine.py has the tests that need Gramine.
"""

import io
import json
import re
import shutil
import ssl
import subprocess
import sys
import tomllib
import urllib.request
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import jinja2
import numpy as np
import onnxruntime
import pytest
import sealed_format as reference

from bench.small_job import Chain
from bench.workers import listening_worker, make_key, wait_for_address

ROOT = Path(__file__).resolve().parents[2]
KEYS = ROOT / "tests" / "seal" / "format1"
LIKE_GRAMINE = [sys.executable, "-S", Path(__file__).with_name("like_gramine.py")]


def render_manifest(command, link_dir=""):
    template = jinja2.Template(
        (ROOT / "deploy/sgx/darknight.manifest.template").read_text(),
        undefined=jinja2.StrictUndefined,
    )
    gramine = {"runtimedir": lambda: "/runtime"}
    return tomllib.loads(
        template.render(
            command=command, link_dir=link_dir, enclave_size="1G", max_threads=8, gramine=gramine
        )
    )


@pytest.fixture(scope="module")
def enclave(bin_dir, darknight, tmp_path_factory):
    """The folder of `make sgx`, with sealed data in it and three workers that trust its key."""
    outside, folder = tmp_path_factory.mktemp("outside"), tmp_path_factory.mktemp("sgx")
    model = Chain(3, 8, 8).conv(3, 4).then("Relu").dense(256, 3).save(outside / "model.onnx")
    keys = [make_key(bin_dir, outside / f"worker-{index}") for index in range(3)]
    stage = [ROOT / "deploy/sgx/stage.sh", folder, bin_dir / "darknight", model, outside, ""]
    subprocess.run([*stage, "infer"], check=True)
    shutil.copy(KEYS / "trusted.key", folder / "keys/seal.key")

    x = np.random.default_rng(0).normal(size=(6, 3, 8, 8)).astype(np.float32)
    np.save(outside / "x.npy", x)
    np.savez(outside / "data.npz", x=x, y=np.arange(6) % 3)
    owner = ["--to", KEYS / "trusted.pub", "--seal-key", KEYS / "owner.key"]
    darknight("seal", outside / "x.npy", *owner, "-o", folder / "host/x")
    darknight("seal", "--data", outside / "data.npz", *owner, "-o", folder / "host/data")

    def command_line(command, link_dir=""):
        """The manifest's own, with its mounts resolved."""
        subprocess.run([*stage, command.split()[0]], check=True)
        manifest = render_manifest(command, link_dir)
        mounts = {m["path"]: m["uri"].partition(":")[2] for m in manifest["fs"]["mounts"]}
        words = [manifest["libos"]["entrypoint"], *manifest["loader"]["argv"][1:]]
        resolved = [re.sub("^/[^/]+", lambda m: str(folder / mounts[m[0]]), w) for w in words]
        return [*LIKE_GRAMINE, *resolved]

    def run(command, expect=0, link_dir=""):
        result = subprocess.run(
            command_line(command, link_dir), capture_output=True, text=True, timeout=300
        )
        assert result.returncode == expect and "Sanitizer" not in result.stderr, result.stderr
        return result

    def opened(name):
        return reference.unseal(folder / "host" / name, KEYS / "owner.key", reference.RESULT)

    with ExitStack() as stack:
        trust = folder / "host/identity.pub"
        workers = [
            stack.enter_context(
                listening_worker(bin_dir, key, trust, "--link-dir", outside / "links")
            )
            for key in keys
        ]
        yield SimpleNamespace(
            folder=folder,
            outside=outside,
            x=x,
            workers=" ".join(f"--worker d{i}={w.address}" for i, w in enumerate(workers)),
            command_line=command_line,
            run=run,
            opened=opened,
        )


@pytest.fixture(scope="module")
def expected(enclave):
    session = onnxruntime.InferenceSession(enclave.outside / "model.onnx")
    return session.run(None, {"input": enclave.x})[0]


def test_the_filter_denies_what_it_lists(tmp_path):
    attempts = """if True:
        import mmap, os, socket, sys, threading
        for attempt in (os.fork, lambda: os.memfd_create("a"), lambda: mmap.mmap(-1, 1),
                        lambda: os.open(sys.argv[1], os.O_TMPFILE | os.O_RDWR),
                        lambda: socket.socket(socket.AF_UNIX), threading.Thread().start):
            try:
                attempt()
            except OSError:
                print(end="denied ")
    """
    command = [*LIKE_GRAMINE, sys.executable, "-S", "-c", attempts, tmp_path]
    assert subprocess.check_output(command, text=True) == 5 * "denied "


@pytest.mark.parametrize("scheme", ["exact", "slalom"])
def test_infer_needs_nothing_that_gramine_lacks(enclave, expected, scheme):
    enclave.run(
        f"infer /model.onnx /host/x -o /host/y --report /host/report --seal-key /keys/seal.key "
        f"--scheme {scheme} --offload all {enclave.workers}"
    )
    np.testing.assert_allclose(np.load(io.BytesIO(enclave.opened("y"))), expected, atol=5e-3)
    assert json.loads(enclave.opened("report"))["offloaded_flop_share"] > 0.9


def test_a_link_dir_needs_only_an_untrusted_shm_mount(enclave, expected):
    links = str(enclave.outside / "links")
    infer = (
        "infer /model.onnx /host/x -o /host/y --report /host/report --seal-key /keys/seal.key "
        f"--scheme slalom --offload all {' '.join(enclave.workers.split()[:2])}"
    )
    enclave.run(infer, link_dir=links)
    np.testing.assert_allclose(np.load(io.BytesIO(enclave.opened("y"))), expected, atol=5e-3)
    assert json.loads(enclave.opened("report"))["workers"][0]["link"] == "link-dir"
    manifest = render_manifest(infer, links)
    mount = {"path": "/links", "uri": f"dev:{links}", "type": "untrusted_shm"}
    assert mount in manifest["fs"]["mounts"]
    assert manifest["sgx"]["allowed_files"] == ["file:host/", f"dev:{links}/"]


def test_train_and_resume_need_nothing_that_gramine_lacks(enclave, darknight, tmp_path):
    train = (
        "train /model.onnx --data /host/data -o /host/model --metrics /host/csv --batch 3 --resume "
        "--checkpoint /host/state --report /host/report --seal-key /keys/seal.key --offload all "
        f"{enclave.workers}"
    )
    enclave.run(f"{train} --steps 1")
    assert "after step 1" in enclave.run(f"{train} --steps 3").stderr
    assert json.loads(enclave.opened("report"))["offloaded_flop_share"] > 0.5

    flags = ["--data", enclave.outside / "data.npz", "--scheme", "trusted", "--batch", 3]
    flags += ["--steps", 3, "-o", tmp_path / "model", "--metrics", tmp_path / "csv"]
    darknight("train", enclave.outside / "model.onnx", *flags)
    sealed, plain = (
        np.genfromtxt(text, delimiter=",", names=True)["loss"]
        for text in (io.BytesIO(enclave.opened("csv")), tmp_path / "csv")
    )
    np.testing.assert_allclose(sealed, plain, atol=0.02, equal_nan=False)
    for path in (enclave.folder / "host").iterdir():
        assert path.stem == "identity" or path.read_bytes().startswith(reference.MAGIC)


def test_serve_needs_nothing_that_gramine_lacks(enclave, expected, tmp_path):
    command = enclave.command_line(
        "serve /model.onnx --listen 127.0.0.1:0 --save-cert /config/cert.pem --quotes none "
        f"--offload all {enclave.workers}"
    )
    log = tmp_path / "log"
    with log.open("wb") as output, subprocess.Popen(command, stderr=output) as server:
        try:
            url = f"{wait_for_address(server, log)}/v2/models/model/infer"
            tensor = {"name": "input", "datatype": "FP32", "shape": enclave.x.shape}
            body = json.dumps({"inputs": [{**tensor, "data": enclave.x.ravel().tolist()}]})
            tls = ssl.create_default_context(cafile=enclave.folder / "config/cert.pem")
            direct = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
            )
            request = urllib.request.Request(
                url, body.encode(), {"Content-Type": "application/json"}
            )
            with direct.open(request, timeout=120) as answer:
                scores = json.load(answer)["outputs"][0]["data"]
            server.terminate()
            assert server.wait(120) == 0, log.read_text()
        finally:
            server.kill()
    np.testing.assert_allclose(np.ravel(scores), expected.ravel(), atol=5e-3)


def test_local_workers_fail_with_the_cure(enclave):
    stderr = enclave.run(
        "infer /model.onnx /host/x -o /host/never --seal-key /keys/seal.key --offload all -k 1", 1
    ).stderr
    assert "darknight-worker --listen" in stderr.splitlines()[-1]
    assert not (enclave.folder / "host/never").exists()


def test_the_manifest_measures_all_but_the_hosts_folder(enclave):
    manifest = render_manifest('infer "quoted\\')
    assert manifest["loader"]["argv"][:3] == ["darknight", "infer", '"quoted\\']
    assert not re.search("insecure|passthrough", json.dumps(manifest))
    assert manifest["sgx"]["debug"] is False
    assert manifest["sgx"]["allowed_files"] == ["file:host/"]
    measured = {uri.rstrip("/") for uri in manifest["sgx"]["trusted_files"]}
    unmeasured = {m["path"]: m for m in manifest["fs"]["mounts"] if m["uri"] not in measured}
    assert set(unmeasured) == {"/host", "/keys"}
    assert unmeasured["/keys"]["key_name"] == "_sgx_mrenclave"
    for uri in measured - {"file:/runtime"}:
        assert (enclave.folder / uri.removeprefix("file:")).exists()
    libraries = {path.name for path in (enclave.folder / "libraries").iterdir()}
    assert "libcrypto.so.3" in libraries and "libc.so.6" not in libraries


@pytest.mark.parametrize(
    ("command", "needed", "spared"), [("serve", "gnutls", "jpeg"), ("train", "jpeg", "gnutls")]
)
def test_an_enclave_holds_only_the_libraries_of_its_command(enclave, command, needed, spared):
    enclave.command_line(command)
    libraries = " ".join(path.name for path in (enclave.folder / "libraries").iterdir())
    assert needed in libraries and spared not in libraries


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd: it is not installed")
def test_systemd_accepts_the_units(bin_dir, tmp_path):
    for unit in (ROOT / "deploy/systemd").glob("*@.service"):
        text = unit.read_text().replace("ExecStart=", f"ExecStart={bin_dir}/")
        (tmp_path / unit.name.replace("@", "@7411")).write_text(text)
    units = sorted(tmp_path.iterdir())
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert len(units) == 2 and result.returncode == 0, result.stderr
    assert "darknight" not in result.stderr
