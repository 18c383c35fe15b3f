"""`darknight serve` as its clients see it."""

import hashlib
import json
import os
import re
import signal
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from bench.server import HANG_SECONDS, INFER, JSON_LENGTH, Answer, ask, encode, running_server
from bench.small_job import Chain, Job
from bench.workers import listening_worker, loopback_cluster

pytest_plugins = ["runs"]

TOKEN = "a-token-of-enough-letters"


def wait_until(condition):
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def server(bin_dir, small_job, tmp_path_factory):
    flags = "-k 2 --offload all --max-request 64K --quotes none".split()
    with running_server(bin_dir, small_job.model, tmp_path_factory.mktemp("serve"), *flags) as s:
        greeting = s.log.read_text()
        yield s
        assert s.stop() == 0, s.log.read_text()
        assert s.log.read_text() == greeting + "darknight: stopping\n", "requests were logged"


@pytest.fixture
def serve(bin_dir, small_job, tmp_path):
    with ExitStack() as stack:
        yield lambda flags, *more: stack.enter_context(
            running_server(bin_dir, small_job.model, tmp_path, *flags.split(), *more)
        )


def test_tritonclient_works_unchanged(server, small_job, small_output):
    import gevent.ssl
    import tritonclient.http as triton

    def trust():
        return gevent.ssl.create_default_context(cafile=server.certificate)

    address = f"127.0.0.1:{server.port}"
    with triton.InferenceServerClient(address, ssl=True, ssl_context_factory=trust) as client:
        assert client.is_server_live() and client.is_server_ready()
        assert client.is_model_ready("net", "1") and not client.is_model_ready("other")
        assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
        assert client.get_model_config("net")["input"][0]["data_type"] == "TYPE_FP32"
        metadata = client.get_model_metadata("net")
        assert metadata["inputs"] == [{"name": "input", "datatype": "FP32", "shape": [-1, 3, 8, 8]}]
        name = metadata["outputs"][0]["name"]
        tensor = triton.InferInput("input", small_job.samples.shape, "FP32")
        for binary_input in (True, False):
            tensor.set_data_from_numpy(small_job.samples, binary_data=binary_input)
            for wish in (None, True, False):
                outputs = None if wish is None else [triton.InferRequestedOutput(name, wish)]
                result = client.infer("net", [tensor], outputs=outputs, request_id='<"é>')
                assert result.get_response()["id"] == '<"é>'
                assert ("data" in result.get_output(name)) == (wish is False)
                np.testing.assert_array_equal(result.as_numpy(name), small_output)
    np.testing.assert_allclose(small_output, small_job.expected, atol=5e-3)


def test_curl_works_unchanged(server, small_job, small_output):
    def curl(body, *flags):
        command = ["curl", "-qsS", "--noproxy", "*", "--data-binary", "@-", *flags]
        return subprocess.run([*command, server.url + INFER], input=body, capture_output=True)

    x = small_job.samples[:2]
    tensor = {"name": "input", "datatype": "FP32", "shape": x.shape, "data": x.tolist()}
    nested = json.dumps({"inputs": [tensor]}).encode()
    answer = curl(nested, "--cacert", server.certificate, "-H", "Transfer-Encoding: chunked")
    np.testing.assert_array_equal(Answer(200, {}, answer.stdout).output(), small_output[:2])
    body, headers = encode(x)
    length = f"{JSON_LENGTH}: {headers[JSON_LENGTH]}"
    answer = curl(body, "-k", "--pinnedpubkey", server.pin, "-H", length)
    assert answer.stdout.endswith(small_output[:2].tobytes())
    for header in ("Expect: 100-continue", "Transfer-Encoding: chunked"):
        assert b"--max-request" in curl(bytes(99999), "-k", "-H", header).stdout


def test_bad_requests_are_told_why(server, small_job, small_output):
    x = small_job.samples[:1]
    body, headers = encode(x)

    def changed(root=(), **fields):
        tensor = {"name": "input", "datatype": "FP32", "shape": x.shape, "data": [0.5] * x.size}
        return json.dumps({"inputs": [tensor | fields], **dict(root)}).encode(), {}

    cases = [
        ((b"{secret", {}), 400, "malformed"),
        ((b"[" * 9000, {}), 400, "malformed"),
        ((b"[]", {}), 400, "inputs must"),
        ((body, {}), 400, JSON_LENGTH),
        ((body, {JSON_LENGTH: "99999"}), 400, JSON_LENGTH),
        ((body[:-1], headers), 400, "768 bytes"),
        ((body + b"x", headers), 400, "768 bytes"),
        (changed(name="secret"), 400, "named 'input'"),
        (changed(datatype="INT64"), 400, "FP32"),
        (changed(shape=[1, 3, 64]), 400, "[3, 8, 8]"),
        (changed(shape=[-1, 3, 8, 8]), 400, "number of samples"),
        (changed(shape=[2**62, 3, 8, 8]), 400, "limit"),
        (changed(shape=[10**7, 3, 8, 8]), 400, "just 1920000000 numbers"),
        (changed(shape=[1] * 20), 400, "a shape is"),
        (changed(data=["secret"] * x.size), 400, "numbers"),
        (changed(data=[[[[0.5] * 8] * 8] * 2]), 400, "numbers"),
        (changed({"id": 3}), 400, "id"),
        (changed({"outputs": [{"name": "secret"}]}), 400, "only output"),
        ((bytes(3 << 20), {}), 413, "--max-request"),
        (None, 405, "POST"),
    ]
    with closing(server.connect()) as link:
        for request, status, words in cases:
            answer = ask(link, INFER, request)
            assert (answer.status, words in answer.json()["error"]) == (status, True), answer.body
            assert b"secret" not in answer.body
        for path in ("/", "/v2/models/network", "/v2/models/net/versions/10/ready"):
            assert ask(link, path).status == 404
        assert ask(link, "/v2/attestation?nonce=12").status == 400
        assert ask(link, INFER, encode(x[:0])).output().shape == (0, 10)
        np.testing.assert_array_equal(ask(link, INFER, encode(x)).output(), small_output[:1])
    wait_until(lambda: server.metrics()["darknight_queue_bytes"] == 0)
    assert server.metrics()['darknight_requests_total{code="400"}'] >= 19


def test_clients_share_a_batch_but_not_their_faults(serve, small_job, small_output):
    server = serve("-k 2 --offload all --batch-wait 60000")
    x = small_job.samples[:1]
    with ThreadPoolExecutor() as pool:
        for batches, extreme in enumerate((np.nan, np.inf, 3e38, 1e-44), 1):
            good = pool.submit(server.ask, INFER, encode(x))
            assert server.ask(INFER, encode(np.full_like(x, extreme))).status == 200
            np.testing.assert_array_equal(good.result().output(), small_output[:1])
            assert server.metrics()["darknight_batches_total"] == batches
        overflowing = encode(np.full_like(small_job.samples[:2], 7), binary=False)[0]
        answer = server.ask(INFER, (overflowing.replace(b"7.0", b"1e300"), {}))
        assert answer.json()["outputs"][0]["data"] == [None] * 20


def test_stopping_answers_what_has_arrived(serve, small_job, small_output):
    server = serve("-k 2 --offload all --batch-wait 1500")
    workers = server.workers()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(server.ask, INFER, encode(small_job.samples[:1]))
        wait_until(lambda: waiting.done() or server.metrics()["darknight_queued_samples"])
        assert server.stop() == 0
        np.testing.assert_array_equal(waiting.result().output(), small_output[:1])
    assert len(workers) == 3
    for pid in workers:
        with pytest.raises(FileNotFoundError):
            open(f"/proc/{pid}/stat")


def test_a_failed_session_strands_no_request(serve, small_job):
    server = serve("-k 1 --offload all" + " --drill change:1" * 3)
    answer = server.ask(INFER, encode(small_job.samples[:1]))
    assert answer.status == 503 and "honest workers" in answer.json()["error"]
    assert server.process.wait(HANG_SECONDS) == 3
    assert "wrong result" in server.log.read_text()


def test_limits_on_connections_and_the_queue(serve, small_job):
    server = serve("--scheme trusted --max-connections 2 --max-queue 100K")
    x = small_job.samples
    with server.socket() as hog, closing(server.connect()) as link:
        assert ask(link, INFER, encode(np.tile(x, (2, 1, 1, 1)), binary=False)).status == 413
        crowded = server.ask("/v2/health/live")
        assert (crowded.status, crowded.headers["Retry-After"]) == (503, "1")
        head = f"POST {INFER} HTTP/1.1\r\nHost: x\r\nContent-Length: 100000\r\n\r\n"
        hog.sendall(head.encode() + bytes(99999))
        wait_until(lambda: b"queue_bytes 100000" in ask(link, "/metrics").body)
        full = ask(link, INFER, encode(x))
        assert (full.status, full.json()) == (503, {"error": "the queue is full; try again"})
        hog.close()
        wait_until(lambda: ask(link, INFER, encode(x)).status == 200)


@pytest.mark.parametrize("scheme", ["exact -k 2", "slalom", "trusted"])
def test_an_index_out_of_range_harms_only_its_own_request(bin_dir, lookup_job, tmp_path, scheme):
    flags = f"--scheme {scheme} --offload all --batch-wait 60000".split()
    good, bad = lookup_job.samples[:1], lookup_job.samples[1:2].copy()
    with (
        running_server(bin_dir, lookup_job.model, tmp_path, *flags) as server,
        ThreadPoolExecutor() as pool,
    ):
        for index in (lookup_job.words, -lookup_job.words - 1, 1e9, np.nan):
            bad[0, 2] = index
            mate = pool.submit(server.ask, INFER, encode(good))
            refused = server.ask(INFER, encode(bad))
            assert refused.status == 400 and "the input" in refused.json()["error"], refused.body
            np.testing.assert_allclose(mate.result().output(), lookup_job.expected[:1], atol=0.01)
        later = server.ask(INFER, encode(lookup_job.samples[:4])).output()
        np.testing.assert_allclose(later, lookup_job.expected[:4], atol=0.01)
        assert server.stop() == 0


@pytest.mark.parametrize(("binary", "samples"), [(True, 1500), (False, 100)])
def test_large_requests_take_turns_within_the_queue(bin_dir, tmp_path, binary, samples):
    """Each needs well over a third of the queue."""
    job, limit = Job(tmp_path, Chain(2048).dense(2048, 4), samples), 32 << 20
    request = encode(job.samples, binary)
    flags = ["--scheme", "trusted", "--max-queue", limit, "--client-timeout", 2 * HANG_SECONDS]
    with running_server(bin_dir, job.model, tmp_path, *flags) as server:
        server.ask(INFER, encode(job.samples[:1])).output()
        before = server.resident_bytes()
        with ThreadPoolExecutor(8) as pool:
            for answer in pool.map(lambda _: server.ask(INFER, request), range(16)):
                np.testing.assert_allclose(answer.output(), job.expected, atol=1e-3)
        status = Path(f"/proc/{server.process.pid}/status").read_text()
    # The sanitizer's allocator holds freed memory back.
    if b"__asan_init" not in (bin_dir / "darknight").read_bytes():
        peak = int(status.partition("VmHWM:")[2].split()[0]) << 10
        assert peak - before < limit + (8 << 20)  # connections have buffers of their own


def test_a_client_sends_everything_before_it_fails(bin_dir, darknight, lookup_job, tmp_path):
    samples = np.tile(lookup_job.samples, (5, 1))
    samples[3, 0] = lookup_job.words
    np.save(tmp_path / "x.npy", samples)
    flags = ["--scheme", "slalom", "--offload", "all", "--max-request", "1K"]
    with running_server(bin_dir, lookup_job.model, tmp_path, *flags) as server:
        remote = ["--server", server.url, "--pin", server.pin, "-o", tmp_path / "y.npy"]
        assert "Gather" in darknight("infer", tmp_path / "x.npy", *remote, expect=1).stderr
        assert server.metrics()["darknight_samples_total"] == len(samples)
    assert not (tmp_path / "y.npy").exists()


def health(server):
    paths = ("/v2/health/live", "/v2/health/ready", "/v2/models/net/ready")
    return {server.ask(path).status for path in paths}


def test_health_follows_workers_that_die_and_return(
    serve, bin_dir, small_job, small_output, tmp_path
):
    def answers_rightly():
        return np.array_equal(server.ask(INFER, encode(small_job.samples)).output(), small_output)

    with loopback_cluster(bin_dir, tmp_path, 3) as cluster, ExitStack() as stack:
        server = serve("--scheme exact --offload all --timeout 3", *cluster.flags())
        workers = cluster.workers
        assert health(server) == {200} and answers_rightly()
        for attempt in range(3):
            for worker in workers:
                worker.process.kill()
                worker.process.wait()
            wait_until(lambda: health(server) == {503})
            if attempt == 1:
                assert server.ask(INFER, encode(small_job.samples)).status == 503
            workers = [
                stack.enter_context(
                    listening_worker(bin_dir, old.key, cluster.key.public, listen=old.address)
                )
                for old in workers
            ]
            wait_until(lambda: server.metrics()["darknight_workers"] == 3)
            assert health(server) == {200} and answers_rightly()
            assert server.metrics()["darknight_k"] == 2
        assert server.stop() == 0


def test_an_idle_server_restarts_a_local_worker_until_it_keeps_dying(serve):
    server = serve("--scheme slalom --offload all")
    for life in range(3):
        wait_until(lambda life=life: server.log.read_text().count("restarted worker 0") == life)
        assert health(server) == {200}
        (worker,) = server.workers()
        os.kill(worker, signal.SIGKILL)
    assert server.process.wait(HANG_SECONDS) == 1
    assert "going on safely" in server.log.read_text().splitlines()[-1]


def make_certificate(folder, name, *flags):
    """Returns the certificate, its key, and a file of both."""
    certificate, key, both = (folder / f"{name}.{kind}" for kind in ("crt", "key", "both"))
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split()
    paths = ["-subj", f"/CN={name}", "-out", certificate, "-keyout", key]
    subprocess.run([*command, *paths, *flags], check=True, capture_output=True)
    both.write_text(certificate.read_text() + key.read_text())
    return certificate, key, both


def test_tokens_client_certificates_and_a_supplied_key(serve, darknight, small_job, tmp_path):
    tokens = tmp_path / "tokens"
    tokens.write_text(f"# ours\r\n{TOKEN}\r\n\r\n{'b' * 16}", encoding="utf-16")
    authority, signer, _ = make_certificate(tmp_path, "authority")
    friend = make_certificate(tmp_path, "friend", "-CA", authority, "-CAkey", signer)[2]
    stranger = make_certificate(tmp_path, "stranger")[2]
    own, key, _ = make_certificate(tmp_path, "own", "-addext", "subjectAltName=IP:127.0.0.1")
    files = ["--tokens", tokens, "--client-ca", authority, "--tls-key", key, "--tls-cert", own]
    server = serve("--scheme trusted", *files)
    assert server.certificate.read_text() == own.read_text()

    body, headers = encode(small_job.samples)
    for path in (INFER, "/metrics", "/v2", "/v2/models/net", "/unknown"):
        assert server.ask(path).status == 401
    assert server.ask("/v2/health/ready").status == 200
    for token, status in ((TOKEN, 200), ("b" * 16, 200), (TOKEN[:-1], 401), ("", 401)):
        shown = {"Authorization": f"Bearer {token}"}
        assert server.ask(INFER, (body, headers | shown)).status == status
    client = ["infer", small_job.inputs, "--server", server.url, "--pin", server.pin]
    darknight(*client, "--token-file", tokens)
    darknight(*client, "--client-cert", friend)
    assert "401" in darknight(*client, "--client-cert", stranger, expect=1).stderr

    old = ssl.create_default_context(cafile=own)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(OSError):
        type(server)(**vars(server) | {"context": old}).socket()
    assert server.stop() == 0 and TOKEN not in server.log.read_text()

    for flags, status, words in (
        (["--listen", "0.0.0.0:0"], 2, "--tokens"),
        (["--tls-key", key, "--tls-cert", own, "--quotes", tmp_path], 4, "cannot be attested"),
        (["--tls-key", signer, "--tls-cert", own], 1, "not the unencrypted PEM key"),
        (["--tokens", own], 1, "one token"),
    ):
        # With no model to open, a guard that failed would still not get to listen.
        assert words in darknight("serve", tmp_path / "absent.onnx", *flags, expect=status).stderr


def test_infer_is_a_client(server, darknight, small_job, small_output, mirror, tmp_path):
    inputs, output = tmp_path / "x.npy", tmp_path / "y.npy"
    np.save(inputs, np.tile(small_job.samples, (20, 1, 1, 1)))  # past --max-request
    remote = ["--server", server.url, "-o", output]
    pinned = [*remote, "--pin", server.pin]
    before = server.metrics()["darknight_samples_total"]
    for words, arguments in {
        "no TEE": remote,
        "cannot attest": [*remote, "--measurement", "00", "--collateral", "x", small_job.model],
        "expected key": [*remote, "--pin", f"sha256//{'A' * 43}="],
        "another model": [*pinned, mirror(3, 8, 8)],
        "weaker than slalom": [*pinned, "--scheme", "slalom"],
    }.items():
        assert words in darknight("infer", *arguments, inputs, expect=4).stderr
    assert server.metrics()["darknight_samples_total"] == before and not output.exists()

    assert "NOT ATTESTED" in darknight("infer", small_job.model, inputs, *pinned).stderr
    np.testing.assert_array_equal(np.load(output), np.tile(small_output, (20, 1)))
    assert hashlib.sha256(small_job.model.read_bytes()).hexdigest() in server.log.read_text()


def test_a_client_without_the_model_gets_its_labels_and_preprocessing(
    bin_dir, darknight, tmp_path, request
):
    model, photos = (request.config.rootpath / "demo" / name for name in ("fashion.onnx", "photos"))
    local = darknight("infer", model, photos, "--scheme", "trusted").stdout
    with running_server(bin_dir, model, tmp_path, "--scheme", "trusted") as server:
        remote = darknight("infer", photos, "--server", server.url, "--pin", server.pin).stdout
    assert [line.split("\t")[:2] for line in remote.splitlines()] == [
        line.split("\t")[:2] for line in local.splitlines()
    ]


@pytest.mark.parametrize("scheme", ["slalom", "gaussian -k 2 --batch-wait 60000"])
def test_other_schemes_keep_clients_apart(serve, small_job, scheme):
    server = serve(f"--offload all --scheme {scheme}")
    x = small_job.samples[:1]
    with ThreadPoolExecutor() as pool:
        for extreme in (np.nan, 3e38):
            other = pool.submit(server.ask, INFER, encode(np.full_like(x, extreme)))
            output = server.ask(INFER, encode(x)).output()
            assert np.abs(output - small_job.expected[:1]).max() < 0.1 * np.abs(output).max()
            assert other.result().status == 200
    assert server.stop() == 0


def test_a_short_soak(run_bench):
    # The sanitizer holds freed memory back, so growth means nothing in so short a run.
    result = run_bench("soak", *"--seconds 2 --client-timeout 3 --growth 999 -- -k 2".split())
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"Wrong answers \| 0 ", result.stdout)
    assert re.search(r"Workers lost \| 1 ", result.stdout)
