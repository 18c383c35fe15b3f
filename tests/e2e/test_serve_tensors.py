"""Served models with several inputs and outputs, integers and free lengths; raw and gzip bodies."""

import gzip
import io
import json
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import gevent.ssl
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import tritonclient.http as triton
from onnx import helper
from onnx_builder import Net
from tritonclient.utils import np_to_triton_dtype

from bench.server import INFER, JSON_LENGTH, Answer, ask, encode, running_server
from bench.workers import loopback_cluster
from tools.encoders import TextClassifier

pytest_plugins = ["runs"]
pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::UserWarning")

WORDS = 50


class Text(TextClassifier):
    def forward(self, input_ids, attention_mask):
        logits = super().forward(input_ids, attention_mask)
        return logits, self.norm(self.words(input_ids)), input_ids + 1, attention_mask > 0


@pytest.fixture(scope="module")
def text_model(tmp_path_factory):
    torch.manual_seed(0)
    inputs, outputs = ["input_ids", "attention_mask"], ["logits", "states", "next", "seen"]
    axes = {name: {0: "batch", 1: "tokens"} for name in inputs + outputs} | {"logits": {0: "batch"}}
    tokens, exported = torch.ones(1, 4, dtype=torch.int64), io.BytesIO()
    names = {"input_names": inputs, "output_names": outputs, "dynamic_axes": axes}
    network = Text(16, 2, 2, WORDS).eval()
    torch.onnx.export(network, (tokens, tokens.clone()), exported, opset_version=13, **names)
    path = tmp_path_factory.mktemp("text") / "text.onnx"
    path.write_bytes(exported.getvalue())
    return path


def text(samples, tokens, seed=0):
    random = np.random.default_rng(seed)
    mask = np.arange(tokens) <= random.integers(tokens, size=(samples, 1))
    ids = random.integers(WORDS, size=(samples, tokens))
    return {"input_ids": ids, "attention_mask": mask.astype(np.int64)}


def save(folder, net, inputs, outputs):
    """Inputs are names with a type and a shape, and outputs names with a type."""

    def declare(name, dtype, shape=None):
        number = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return helper.make_tensor_value_info(name, number, shape)

    ports = [declare(name, *rest) for name, rest in inputs.items()]
    results = [declare(*output) for output in outputs.items()]
    graph = helper.make_graph(net.nodes, "test", ports, results, net.initializers)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
    onnx.save(model, folder / "model.onnx")
    return folder / "model.onnx"


@contextmanager
def client_of(server):
    def trust():
        return gevent.ssl.create_default_context(cafile=server.certificate)

    address = f"127.0.0.1:{server.port}"
    with triton.InferenceServerClient(address, ssl=True, ssl_context_factory=trust) as client:
        yield client


def tensors_of(feed, binary=True):
    tensors = [triton.InferInput(n, x.shape, np_to_triton_dtype(x.dtype)) for n, x in feed.items()]
    for tensor, array in zip(tensors, feed.values(), strict=True):
        tensor.set_data_from_numpy(array, binary_data=binary)
    return tensors


def post(server, feed, binary=True):
    body, length = triton.InferenceServerClient.generate_request_body(tensors_of(feed, binary))
    return server.ask(INFER, (body, {JSON_LENGTH: str(length)} if length else {}))


def assert_right(result, model, feed, names=None):
    if isinstance(result, Answer):
        assert result.status == 200, result.body
        length = int(result.headers[JSON_LENGTH])
        result = triton.InferResult.from_response_body(result.body, header_length=length)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(model, options)
    names = names or [output.name for output in session.get_outputs()]
    assert [output["name"] for output in result.get_response()["outputs"]] == names
    for name, expected in zip(names, session.run(names, feed), strict=True):
        found = result.as_numpy(name)
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape), name
        np.testing.assert_allclose(found.astype("f8"), expected.astype("f8"), 0, 0.02, err_msg=name)


def shapes_in(ports):
    return [(port["name"], port["datatype"], port["shape"]) for port in ports]


@pytest.fixture(scope="module", params=["exact -k 2", "lattice --one-owner"])
def server(request, bin_dir, text_model, tmp_path_factory):
    flags = f"--offload all --max-length 600 --cache none --scheme {request.param}".split()
    with running_server(bin_dir, text_model, tmp_path_factory.mktemp("serve"), *flags) as server:
        yield server
        assert server.stop() == 0, server.log.read_text()


def test_tritonclient_runs_a_text_model(server, text_model):
    with client_of(server) as client:
        metadata = client.get_model_metadata("net")
        assert shapes_in(metadata["inputs"] + metadata["outputs"]) == [
            ("input_ids", "INT64", [-1, -1]),
            ("attention_mask", "INT64", [-1, -1]),
            ("logits", "FP32", [-1, 2]),
            ("states", "FP32", [-1, -1, 16]),
            ("next", "INT64", [-1, -1]),
            ("seen", "BOOL", [-1, -1]),
        ]
        assert client.get_model_config("net")["output"][3]["data_type"] == "TYPE_BOOL"
        feed = dict(reversed(text(3, 7).items()))
        wishes = {"seen": False, "states": True, "next": False, "logits": True}
        for binary, coding in [(True, None), (False, None), (True, "gzip"), (False, "deflate")]:
            inputs = tensors_of(feed, binary)
            codings = {f"{way}_compression_algorithm": coding for way in ("request", "response")}
            assert_right(client.infer("net", inputs, **codings), text_model, feed)
            for names in (list(wishes), ["next"]):
                outputs = [triton.InferRequestedOutput(name, wishes[name]) for name in names]
                result = client.infer("net", inputs, outputs=outputs, **codings)
                assert_right(result, text_model, feed, names)
        empty = client.infer("net", tensors_of(text(0, 5)))
        assert empty.get_output("logits")["shape"] == [0, 2]


def test_shapes_vary_and_the_workers_keep_their_weights(server, text_model):
    before, workers = server.metrics()["darknight_weight_bytes_total"], server.workers()
    kept = server.metrics()["darknight_kept_samples_total"]
    shapes = [(1, 1), (2, 1), (1, 2), (5, 16), (1, 512), (70, 3), (2, 9), (2, 9), (2, 9), (1, 1)]
    feeds = [text(*shape, seed) for seed, shape in enumerate(shapes * 2)]
    with ThreadPoolExecutor(8) as pool:
        for feed, answer in zip(feeds, pool.map(lambda f: post(server, f), feeds), strict=True):
            assert_right(answer, text_model, feed)
    assert post(server, text(1, 11)).status == 200
    assert server.metrics()["darknight_weight_bytes_total"] == before > 0
    assert server.workers() == workers
    single_tokens = sum(len(f["input_ids"]) for f in feeds if f["input_ids"].shape[1] == 1)
    assert server.metrics()["darknight_kept_samples_total"] - kept <= single_tokens


def test_a_bad_request_harms_no_other(server, text_model):
    good = text(2, 6)
    ids, mask = good.values()
    cases = [
        (good | {"input_ids": ids + WORDS}, "outside its table"),
        (good | {"input_ids": ids + 2**40}, "'input_ids'"),
        (good | {"input_ids": ids.astype("i4")}, "must be INT64"),
        (good | {"input_ids": ids[0]}, "shape of 'input_ids'"),
        (good | {"attention_mask": mask[:, :4]}, ""),
        ({"input_ids": ids}, "'attention_mask'"),
        ({"input_ids": ids, "secret": mask}, "'attention_mask'"),
        (text(1, 513), "cannot take inputs of this shape"),
        (text(1, 601), "--max-length"),
        ({"input_ids": ids[:, :0], "attention_mask": mask[:, :0]}, ""),
    ]
    with ThreadPoolExecutor() as pool:
        for binary, (feed, words) in enumerate(cases):
            mate = pool.submit(post, server, good)
            refused = post(server, feed, binary % 2 == 0)
            assert refused.status == 400 and words in refused.json()["error"], refused.body
            assert b"secret" not in refused.body and b".onnx" not in refused.body
            assert_right(mate.result(), text_model, good)
    for value in (0.5, True, "1", None):
        tensors = [{"name": n, "datatype": "INT64", "shape": [1, 1], "data": [value]} for n in good]
        assert server.ask(INFER, (json.dumps({"inputs": tensors}).encode(), {})).status == 400
    assert b"one input" in server.ask(INFER, (ids.tobytes(), {JSON_LENGTH: "0"})).body


def test_requests_share_a_batch_and_workers_see_no_bad_value(bin_dir, text_model, tmp_path):
    flags = [*"-k 2 --offload all --batch-wait 60000 --record".split(), tmp_path / "seen"]
    good, seen, traffic = text(1, 5), set(), []
    with running_server(bin_dir, text_model, tmp_path, *flags) as server:
        for batches, shift in enumerate((0, WORDS), 1):
            feeds = [good, text(1, 5, 1) | {"input_ids": good["input_ids"] + shift}]
            with ThreadPoolExecutor() as pool:
                first, second = pool.map(lambda feed: post(server, feed), feeds)
            assert_right(first, text_model, good)
            assert second.status == (400 if shift else 200)
            assert server.metrics()["darknight_batches_total"] == batches
            new = set((tmp_path / "seen").rglob("*.npy")) - seen
            traffic.append(sorted(path.stat().st_size for path in new))
            seen |= new
    assert traffic[0] == traffic[1] != []


def test_a_model_that_mixes_samples_mixes_no_requests(bin_dir, tmp_path):
    net = Net(None)
    y = net.MatMul(net.Sub("x", net.ReduceMean("x", axes=[0])), net.weights(4, 4))
    model = save(tmp_path, net, {"x": ("f4", ["n", 4])}, {y: "f4"})
    feeds = [{"x": net.weights(3, 4).astype("f4") + shift} for shift in (0, 5)]
    flags = "-k 2 --offload all --batch-wait 60000".split()
    with running_server(bin_dir, model, tmp_path, *flags) as server, ThreadPoolExecutor() as pool:
        for feed, answer in zip(feeds, pool.map(lambda f: post(server, f), feeds), strict=True):
            assert_right(answer, model, feed)
        assert server.metrics()["darknight_batches_total"] == 1


def test_every_datatype_goes_both_ways(bin_dir, tmp_path):
    net, types = Net(None), "? u1 u2 u4 u8 i1 i2 i4 i8 f2 f4 f8".split()
    feed = {f"x{i}": (np.arange(6).reshape(2, 3) * 20).astype(t) for i, t in enumerate(types)}
    outputs = {net.Transpose(name): x.dtype for name, x in feed.items()}
    model = save(tmp_path, net, {name: (x.dtype, [2, 3]) for name, x in feed.items()}, outputs)
    with running_server(bin_dir, model, tmp_path, "--scheme", "trusted") as server:
        with client_of(server) as client:
            for binary in (True, False):
                wishes = [triton.InferRequestedOutput(name, binary) for name in outputs]
                result = client.infer("net", tensors_of(feed, binary), outputs=wishes)
                assert_right(result, model, feed)
            assert client.get_model_metadata("net")["inputs"][0]["shape"] == [2, 3]


def test_no_shape_costs_weights_or_unbounded_memory(bin_dir, darknight, tmp_path):
    net = Net(None)
    length = net.Slice(net.Shape("x"), [1], [2])
    y = net.MatMul("x", net.Slice(net.weights(64, 8), [0], length))
    model = save(tmp_path, net, {"x": ("f4", ["n", "length"])}, {y: "f4"})
    usual, odd = ({"x": np.ones((1, length), "f4")} for length in (64, 9))
    for limit in ([], ["--trusted-memory", "64M"]):
        with running_server(bin_dir, model, tmp_path, "--offload", "all", *limit) as server:
            before = server.metrics()["darknight_weight_bytes_total"]
            for _ in range(2):
                if limit:
                    assert b"workers up again" in post(server, odd).body
                else:
                    assert_right(post(server, odd), model, odd)
                assert_right(post(server, usual), model, usual)
            assert server.metrics()["darknight_weight_bytes_total"] == before > 0
            assert server.metrics()["darknight_kept_samples_total"] == (0 if limit else 2)

    net = Net(None)
    square = net.Softmax(net.Sub(net.Unsqueeze("x", [1]), net.Unsqueeze("x", [2])))
    y = net.ReduceMax(square, axes=[1], keepdims=0)
    model = save(tmp_path, net, {"x": ("f4", ["n", "length"])}, {y: "f4"})
    with running_server(bin_dir, model, tmp_path, "--max-queue", "4M") as server:
        for shape in ((1, 0), (0, 3)):
            assert post(server, {"x": np.ones(shape, "f4")}).status in (200, 400)
        assert b"more memory" in post(server, {"x": np.ones((1, 2000), "f4")}).body
        feed = {"x": np.ones((1, 200), "f4")}
        assert_right(post(server, feed), model, feed)
        assert_right(server.ask(INFER, (feed["x"].tobytes(), {JSON_LENGTH: "0"})), model, feed)

    net = Net(None)
    y = net.Conv("x", net.weights(2, 3, 3, 3))
    model = save(tmp_path, net, {"x": ("f4", ["n", 3, "height", "width"])}, {y: "f4"})
    assert "--shape" in darknight("serve", model, "--listen", "127.0.0.1:0", expect=1).stderr


def test_later_outputs_do_not_trouble_infer(bin_dir, darknight, tmp_path):
    net = Net(None)
    y = net.MatMul("input", net.weights(4, 3))
    outputs = {y: "f4", net.ArgMax(y, axis=1, keepdims=0): "i8"}
    model = save(tmp_path, net, {"input": ("f4", ["n", 4])}, outputs)
    x = net.weights(5, 4).astype("f4")
    np.save(tmp_path / "x.npy", x)
    with running_server(bin_dir, model, tmp_path, "--scheme", "trusted") as server:
        assert_right(post(server, {"input": x}), model, {"input": x})
        body, headers = encode(x)
        first_release = server.ask(INFER, (body, headers | {"Accept": "*/*"}))
        assert_right(first_release, model, {"input": x}, [y])
        remote = ["--server", server.url, "--pin", server.pin, "-o", tmp_path / "y.npy"]
        darknight("infer", tmp_path / "x.npy", *remote)
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), first_release.output())


def test_convolutions_stay_offloaded_for_any_batch(bin_dir, tmp_path):
    net = Net(None)
    features = net.Relu(net.Conv("x", net.weights(4, 3, 3, 3)))
    y = net.MatMul(net.Flatten(features), net.weights(64, 5))
    model = save(tmp_path, net, {"x": ("f4", ["n", 3, 6, 6])}, {y: "f4", features: "f4"})
    flags = "--scheme lattice --offload all --cache none".split()
    with running_server(bin_dir, model, tmp_path, *flags) as server:
        for samples in (1, 9, 2):
            feed = {"x": net.weights(samples, 3, 6, 6).astype("f4")}
            assert_right(post(server, feed), model, feed)
        assert server.metrics()["darknight_kept_samples_total"] == 0


def test_a_model_that_takes_only_one_sample_still_takes_batches(bin_dir, tmp_path):
    net, weights = Net(None), np.eye(4, 3)
    y = net.MatMul(net.Reshape("input", [1, 4]), weights)
    model = save(tmp_path, net, {"input": ("f4", ["n", 4])}, {y: "f4", net.Relu(y): "f4"})
    x = net.weights(5, 4).astype("f4")
    with running_server(bin_dir, model, tmp_path, "--scheme", "trusted") as server:
        np.testing.assert_allclose(server.ask(INFER, encode(x)).output(), x @ weights, atol=1e-6)
        assert "only the first output" in server.log.read_text()


def test_raw_and_compressed_bodies(bin_dir, small_job, tmp_path):
    x, raw = small_job.samples, {JSON_LENGTH: "0"}
    flags = "--scheme trusted --max-request 16M --max-queue 8M".split()
    with (
        running_server(bin_dir, small_job.model, tmp_path, *flags) as server,
        closing(server.connect()) as link,
    ):
        plain = ask(link, INFER, (x.tobytes(), raw))
        np.testing.assert_allclose(plain.output(), small_job.expected, atol=1e-3)
        members = gzip.compress(x[:2].tobytes()) + gzip.compress(x[2:].tobytes())
        for accepted, coding, unpack in [
            ("gzip, deflate, br", "gzip", gzip.decompress),
            ("gzip;q=0.2, DEFLATE;q=0.5", "deflate", zlib.decompress),
            ("gzip;q=0, br", None, bytes),
        ]:
            headers = raw | {"Content-Encoding": "gzip", "Accept-Encoding": accepted}
            answer = ask(link, INFER, (members, headers))
            assert (answer.headers["Content-Encoding"], unpack(answer.body)) == (coding, plain.body)
            assert answer.headers[JSON_LENGTH] == plain.headers[JSON_LENGTH]

        def peak():
            status = Path(f"/proc/{server.process.pid}/status").read_text()
            return int(status.partition("VmHWM:")[2].split()[0]) << 10

        before = peak()
        for body, coding, status, words in [
            (x.tobytes()[:-4], "identity", 400, "multiple of 768"),
            (members[:-3], "gzip", 400, "cut short"),
            (members + b"more", "gzip", 400, "cut short"),
            (x.tobytes(), "deflate", 400, "not compressed"),
            (members, "br", 415, "gzip or deflate"),
            (gzip.compress(bytes(1 << 20)) * 4000, "gzip", 413, "--max-request"),
            (zlib.compress(bytes(15 << 20)), "deflate", 413, "--max-queue"),
        ]:
            answer = ask(link, INFER, (body, raw | {"Content-Encoding": coding}))
            assert (answer.status, words in answer.json()["error"]) == (status, True), answer.body
        # The sanitizer's allocator holds freed memory back.
        if b"__asan_init" not in (bin_dir / "darknight").read_bytes():
            assert peak() - before < 10 << 20


def test_the_statement_tells_of_a_fall_back_to_lattice(bin_dir, darknight, text_model, tmp_path):
    with loopback_cluster(bin_dir, tmp_path, 2) as cluster:
        # Only once it is reached does the one worker prove to be behind both names.
        address = cluster.workers[0].address
        flags = ["--key", cluster.key.private, "--offload", "all", "--cache", "none"]
        flags += ["--worker", address, "--worker", address.replace("127.0.0.1", "localhost")]
        flags += [word for worker in cluster.workers for word in ("--trust", worker.key.public)]
        with running_server(bin_dir, text_model, tmp_path, *flags, "--quotes", "none") as server:
            evidence = server.ask(f"/v2/attestation?nonce={'ab' * 32}").json()
            privacy = json.loads(evidence["statement"])["privacy"]
            told = {"scheme": "lattice", "domains": 1, "private": True, "isolate": True}
            assert told.items() <= privacy.items() and not privacy["one_owner"]
            assert_right(post(server, text(2, 3)), text_model, text(2, 3))
            client = ["infer", tmp_path / "x.npy", "--server", server.url, "--pin", server.pin]
            assert "weaker" in darknight(*client, "--scheme", "slalom", expect=4).stderr
            assert "tritonclient" in darknight(*client, "--collusion", "3", expect=1).stderr
