"""Results, shapes, options and reports."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto
from sessions import ONE_WORKER, assert_agrees, checked, mlp, normal, plain_outputs, with_input

import darknight
from tests.e2e.onnx_builder import Net

ROOT = Path(__file__).resolve().parents[2]
NAME = "DarknightExecutionProvider"


def residual_net():
    """LRN is not ours, so there are two partitions."""
    net = Net(["n", 3, "h", "w"])
    x = net.Relu(net.Conv(net.x, net.weights(8, 3, 3, 3), net.weights(8), pads=[1, 1, 1, 1]))
    x = net.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2])
    x = net.Relu(net.Add(net.Conv(x, net.weights(8, 8, 3, 3), auto_pad="SAME_UPPER"), x))
    x = net.Conv(net.LRN(x, size=3), net.weights(6, 4, 1, 1), group=2)
    net.Gemm(net.Flatten(net.GlobalAveragePool(x)), net.weights(5, 6), net.weights(5), transB=1)
    return net.model()


def attention_net(width=32):
    net = Net(["n", "length", width], opset=17)
    q, k, v = (net.MatMul(net.x, net.weights(width, width)) for _ in range(3))
    scores = net.Softmax(net.Mul(net.MatMul(q, net.Transpose(k, perm=[0, 2, 1])), 0.1))
    x = net.Add(net.MatMul(net.MatMul(scores, v), net.weights(width, width)), net.x)
    mlp(net, net.LayerNormalization(x, net.positive(width)), width, 2 * width, width)
    return net.model()


def children():
    tasks = Path("/proc/self/task").iterdir()
    return {pid for task in tasks for pid in (task / "children").read_text().split()}


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "exact", "k": 2, "threads": 2},
        {"scheme": "exact", "weights": "hidden"},
        {"scheme": "lattice"},
        {"scheme": "slalom"},
        {"scheme": "gaussian", "k": 1, "sigma": 3e3},
        {"scheme": "open", "accept_leak": True},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_every_scheme(options):
    report = checked(
        residual_net(), {"offload": "all", **options}, tolerance=1e-2, x=normal(70, 3, 8, 6)
    )
    assert report["scheme"] == options["scheme"]
    assert report["private"] == (options["scheme"] != "open")
    assert report["offloaded_flop_share"] == pytest.approx(1)
    assert report["bytes_from_workers"] > 0 and report["recomputed_share"] < 0.5
    assert report["samples"] == 70
    assert [report["provider"][field] for field in ("runs", "partitions", "kept")] == [1, 2, {}]


@pytest.mark.parametrize("options", [{"scheme": "trusted"}, {}])
def test_no_worker_starts_when_nothing_is_offloaded(options):
    net = Net(["n", 4])
    mlp(net, net.x, 4, 4)
    report = checked(net.model(), options, x=normal(2, 4))
    assert (report["workers"], report["offloaded_flop_share"]) == ([], 0)


@pytest.mark.parametrize("count", [1, 2])
def test_new_lengths_need_no_new_workers_or_weights(count):
    """One worker runs lattice, and two run exact."""
    model, before = attention_net(768), children()
    session = darknight.InferenceSession(model, workers=count, cache="none")
    workers = children() - before
    first = assert_agrees(session, model, x=normal(2, 9, 768))
    assert len(workers) == count and first["weight_bytes_to_workers"] > 0
    for shape in [(2, 1), (1, 160), (0, 5), (3, 0), (2, 9)]:
        report = assert_agrees(session, model, x=normal(*shape, 768))
    assert report["bytes_to_workers"] > first["bytes_to_workers"]
    assert report["setup_cpu_seconds"] == first["setup_cpu_seconds"]
    assert report["weight_bytes_to_workers"] == first["weight_bytes_to_workers"]
    assert children() - before == workers
    del session
    assert not children() & workers


def test_a_cache_that_starts_empty():
    net = Net(["n", "length", 8])
    net.Concat("past", net.MatMul(net.x, net.weights(8, 4)), axis=1)
    model = with_input(net.model(), "past", TensorProto.FLOAT, ["n", "so_far", 4])
    session = darknight.InferenceSession(model, **ONE_WORKER)
    for so_far, length in [(0, 5), (5, 1)]:
        report = assert_agrees(session, model, x=normal(2, length, 8), past=normal(2, so_far, 4))
    assert report["bytes_to_workers"] > 0


def test_new_image_sizes():
    model = residual_net()
    session = darknight.InferenceSession(model, **ONE_WORKER)
    for shape in [(2, 3, 8, 8), (1, 3, 17, 5), (3, 3, 8, 8)]:
        assert_agrees(session, model, x=normal(*shape))


def folded_rows(net):
    rows = net.Reshape(net.x, net.Concat([-1], net.Slice(net.Shape(net.x), [2], [3]), axis=0))
    net.Gemm(rows, net.weights(8, 6), net.weights(6))


def broadcast_residual(net):
    net.Add(net.MatMul(net.x, net.weights(8, 8)), net.ReduceMax(net.x, axes=[0]))


def weights_on_the_left(net):
    net.MatMul(net.weights(5, 8), net.Transpose(net.x, perm=[0, 2, 1]))


def path_around_a_foreign_node(net):
    first = net.MatMul(net.x, net.weights(8, 8))
    net.Add(net.MatMul(net.Atan(first), net.weights(8, 8)), first)


def mixes_samples(net):
    net.ReduceMean(net.MatMul(net.x, net.weights(8, 8)), axes=[0])


def transposed_convolution(net):
    net.ConvTranspose(net.Transpose(net.x, perm=[0, 2, 1]), net.weights(8, 3, 4), strides=[2])


def infinite_bias(net):
    bias = np.array([0, -np.inf] * 4)
    net.Softmax(net.Add(net.MatMul(net.x, net.weights(8, 8)), bias))


@pytest.mark.parametrize(
    "build",
    [
        folded_rows,
        broadcast_residual,
        weights_on_the_left,
        path_around_a_foreign_node,
        mixes_samples,
        transposed_convolution,
        infinite_bias,
    ],
)
def test_awkward_graphs(build):
    net = Net(["n", "length", 8])
    build(net)
    assert checked(net.model(), x=normal(3, 40, 8))["offloaded_flop_share"] == pytest.approx(1)


def test_a_value_is_both_an_output_and_an_operand():
    net = Net(["n", 8])
    hidden = mlp(net, net.x, 8, 8)
    mlp(net, hidden, 8, 4)
    model = net.model()
    model.graph.output.append(onnx.helper.make_tensor_value_info(hidden, TensorProto.FLOAT, None))
    assert checked(model, x=normal(3, 8))["provider"]["partitions"] == 1


def test_weights_that_a_run_can_override_are_not_constants():
    net = Net(["n", 8])
    net.MatMul(net.x, net.weights(8, 4))
    model = with_input(net.model(), "constant0", TensorProto.FLOAT, [8, 4])
    assert checked(model, x=normal(3, 8), constant0=normal(8, 4, seed=2))["workers"] == []


def test_external_data(tmp_path):
    path, x = tmp_path / "model.onnx", normal(2, 5, 32)
    onnx.save(attention_net(), path, save_as_external_data=True, size_threshold=100)
    session = darknight.InferenceSession(path, **ONE_WORKER)
    assert assert_agrees(session, attention_net(), x=x)["bytes_to_workers"] > 0


def test_nan_stays_in_its_sample():
    model, x = attention_net(), normal(3, 5, 32)
    x[1, 2, 3] = np.nan
    (found,) = darknight.InferenceSession(model, **ONE_WORKER).run(None, {"x": x})
    np.testing.assert_allclose(found, plain_outputs(model, {"x": x})[0], atol=1e-2)
    assert np.isnan(found[1]).all() and not np.isnan(found[0]).any()


@pytest.mark.parametrize("mode", ["ORT_SEQUENTIAL", "ORT_PARALLEL"])
def test_concurrent_runs(mode):
    model, options = attention_net(), onnxruntime.SessionOptions()
    options.execution_mode = getattr(onnxruntime.ExecutionMode, mode)
    session = darknight.InferenceSession(model, options, **ONE_WORKER)
    with ThreadPoolExecutor(4) as pool:
        runs = pool.map(
            lambda i: assert_agrees(session, model, x=normal(2, 3 + i % 5, 32, seed=i)), range(16)
        )
        assert max(report["provider"]["runs"] for report in runs) == 16


def test_by_name_with_python_values():
    net = Net(["n", 8])
    first = net.MatMul(net.x, net.weights(8, 8))
    net.MatMul(net.Relu(first), net.weights(8, 8))
    options = {**ONE_WORKER, "one_owner": True, "keep": [first]}
    assert darknight.register() == darknight.register() == NAME
    session = onnxruntime.InferenceSession(
        net.model().SerializeToString(), providers=[(NAME, options), "CPUExecutionProvider"]
    )
    report = assert_agrees(session, net.model(), x=normal(3, 8))
    assert report["provider"]["kept"] == {first: "the option keep names it"}
    assert report["offloaded_flop_share"] == 0.5


def test_keep_takes_the_name_of_a_node_that_was_fused():
    net = Net([3, 8])
    mlp(net, net.x, 8, 8)
    net.nodes[0].name = "dense"
    assert checked(net.model(), {**ONE_WORKER, "keep": "dense"}, x=normal(3, 8))["workers"] == []


def test_the_report_has_the_fields_of_the_command(library, tmp_path):
    model, x = attention_net(), normal(2, 5, 32)
    onnx.save(model, tmp_path / "model.onnx")
    np.save(tmp_path / "x.npy", x)
    command = [library.parents[1] / "bin/darknight", "infer", "model.onnx", "x.npy", "-o", "y.npy"]
    flags = [f"--{name}={value}" for name, value in ONE_WORKER.items()]
    subprocess.run([*command, *flags, "--report", "report.json"], cwd=tmp_path, check=True)
    theirs, ours = json.loads((tmp_path / "report.json").read_text()), checked(model, x=x)
    assert set(ours) == {*theirs, "provider"}
    assert ours["exposure"] == theirs["exposure"] and ours["trusted_cpu_seconds"] > 0
    with pytest.raises(darknight.UsageError, match="no ONNX Runtime session on"):
        darknight.report(onnxruntime.InferenceSession(model.SerializeToString()))


def test_the_library_exports_only_what_onnx_runtime_needs(library):
    listed = subprocess.check_output(["nm", "-D", "--defined-only", "--just-symbols", library])
    assert listed.split() == [b"CreateEpFactories", b"ReleaseEpFactory"]


def test_c_example(library, tmp_path):
    """Under the sanitizers this also looks for leaks, which Python has too many of."""
    runtime = next(Path(onnxruntime.__file__).parent.glob("capi/libonnxruntime.so.*"))
    (tmp_path / "libonnxruntime.so.1").symlink_to(runtime)
    sanitize = ["-fsanitize=address,undefined"] if "LD_PRELOAD" in os.environ else []
    environment = {"PATH": os.environ["PATH"], "LD_LIBRARY_PATH": str(tmp_path)}
    source = [ROOT / "examples/provider.c", f"-I{ROOT}/build/onnxruntime"]
    subprocess.run(
        ["cc", *sanitize, *source, runtime, "-o", tmp_path / "a"], env=environment, check=True
    )
    model = ROOT / "demo/fashion.onnx"
    options = [str(word) for pair in ONE_WORKER.items() for word in pair]
    printed = subprocess.check_output([tmp_path / "a", library, model, *options], env=environment)
    logits, report = printed.split(b"\n", 1)
    x = (np.arange(3 * 28 * 28, dtype=np.float32) % 17 / 8 - 1).reshape(1, 3, 28, 28)
    loaded = onnx.load(model)
    (wanted,) = plain_outputs(loaded, {loaded.graph.input[0].name: x})
    np.testing.assert_allclose(np.array(logits.split(), float), wanted[0], atol=0.05)
    assert json.loads(report)["offloaded_flop_share"] == pytest.approx(1)
