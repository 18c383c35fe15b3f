"""What current exporters write, against ONNX Runtime: constants to evaluate, branches, Einsum,
scatters, quantisation, caches and large integers."""

import json

import numpy as np
import onnx
import pytest
from onnx import TensorProto
from onnx_builder import OFFLOADED, TRUSTED, Net, compare
from test_onnx_transformers import assert_matches, model_of, run_npz

EITHER_SIDE = pytest.mark.parametrize("options", [{}, {"flags": OFFLOADED, "tolerance": 2e-3}])


def check(darknight, folder, net, *results, **options):
    net.Concat(*map(net.Flatten, results), axis=1)
    compare(darknight, folder, net.model(), **options)


def places(darknight, folder):
    plan = darknight("plan", "--json", folder / "model.onnx", "--offload", "all").stdout
    return [node["runs_on"] for node in json.loads(plan)["nodes"] if "Einsum" in node["type"]]


def parsed(text, opset=17):
    header = f'<ir_version: 9, opset_import: ["" : {opset}, "own" : 1]>'
    return onnx.parser.parse_model(header + text)


def refusal_of(darknight, folder, text, **feed):
    return run_npz(darknight, folder, parsed(text), feed, expect=1)


@EITHER_SIDE
def test_weights_that_are_computed_from_constants(darknight, tmp_path, options):
    net = Net(["batch", 4, 6, 6], 17)
    ones, zeros = np.ones(5), np.zeros(5)
    standard = net.BatchNormalization(
        net.weights(1, 5, 36), ones, zeros, zeros, ones, training_mode=1, outputs=3
    )[0]
    table = net.Resize(net.weights(1, 4, 3, 3), "", "", [1, 4, 6, 6], mode="cubic")
    learnt = net.Conv(net.Pad(table, [0, 0, 1, 1] * 2, mode="reflect"), net.weights(4, 4, 3, 3))
    rows = net.LayerNormalization(net.weights(6, 7), net.positive(7))
    matrix = net.Softmax(net.Gemm(rows, net.weights(3, 7), net.weights(3), transB=1))
    steps = net.Cast(net.CumSum(np.ones(6, "i8"), 0), to=TensorProto.FLOAT)
    check(
        darknight,
        tmp_path,
        net,
        net.Conv(net.x, net.Reshape(standard, [5, 4, 3, 3])),
        net.Add(net.x, net.Elu(learnt)),
        net.MatMul(net.x, matrix),
        net.Mul(net.x, steps),
        **options,
    )


def test_work_on_constants_is_bounded(darknight, tmp_path):
    text = """g (float[1] x) => (float[1] y) <int64[2] s = {5000, 5000}> {
        a = ConstantOfShape(s)  b = MatMul(a, a)  c = ReduceMax(b)  y = Add(x, c) }"""
    assert "operations allowed" in refusal_of(darknight, tmp_path, text, x=np.ones(1, "f4"))


def test_scratch_of_constants_is_given_back(darknight, tmp_path):
    """Each norm takes six times the 8 MB of its result, and the limit is 256 MiB."""
    net = Net(["batch", 1024], 17)
    table = net.Expand(net.weights(1, 1024), [2048, 1024])
    for _ in range(10):
        table = net.LayerNormalization(table, net.positive(1024), net.weights(1024))
    check(darknight, tmp_path, net, net.Mul(net.x, net.Gather(table, 5)), tolerance=1e-4)


@pytest.mark.parametrize(
    ("node", "message"),
    [
        ("c = ReduceMean(k)", "integers where floating-point"),
        ("c = CumSum(k, axis)", "cannot compute exactly"),
    ],
)
def test_integer_constants_are_not_rounded(darknight, tmp_path, node, message):
    text = f"""g (float[2] x) => (float[2] y) <int64[2] k = {{16777215, 2}}, int64 axis = {{0}}> {{
        {node}  f = Cast<to = 1>(c)  y = Add(x, f) }}"""
    assert message in refusal_of(darknight, tmp_path, text, x=np.ones(2, "f4"))


@EITHER_SIDE
def test_einsum_with_weights(darknight, tmp_path, options):
    net = Net(["batch", 3, 4, 5])
    w = net.weights
    layers = [
        net.Einsum(net.x, w(5, 2, 6), equation="bhtd,dxy->bthxy"),
        net.Einsum(w(6, 3), net.x, equation="oc, bcyx -> boyx"),
        net.Einsum(net.x, w(3, 5, 2), equation="bhtd,hde->bhte"),
        net.Einsum(net.x, w(4, 5, 7), equation="...ij,ijk"),
    ]
    check(darknight, tmp_path, net, *layers, **options)
    assert places(darknight, tmp_path).count("workers") == len(layers)


def test_einsum_of_data(darknight, tmp_path):
    net = Net(["batch", 3, 4, 4])
    check(
        darknight,
        tmp_path,
        net,
        net.Einsum(net.x, net.x, equation="bhid,bhjd->bhij"),
        net.Einsum(net.x, equation="bhii->bih"),
        net.Einsum(net.x, equation="bhij->bj"),
        net.Einsum(net.x, net.weights(4, 4), net.x, equation="bhix,xy,bgjy->bgi"),
        net.Einsum(net.x, net.weights(1, 4), equation="bhij,hj->bhij"),
    )


def test_top_k_and_local_norm(darknight, tmp_path):
    net = Net(["batch", 3, 9, 8])
    x = net.image(7)
    results = [net.LRN(x, size=5, alpha=0.5), net.LRN(net.x, size=3, alpha=2.0, beta=0.4, bias=2.0)]
    for axis, k, largest in (1, 7, 1), (2, 4, 0), (-1, 1, 1):
        values, indices = net.TopK(net.Round(x), [k], axis=axis, largest=largest, outputs=2)
        results += [values, net.GatherElements(x, indices, axis=axis)]
    check(darknight, tmp_path, net, *results)


def test_scatters_into_each_sample(darknight, tmp_path):
    net = Net([2, 5, 3], 18)
    updates = net.Slice(net.Mul(net.x, net.x), [0], [3], [1])

    def rows(*chosen):
        return [[[sample, row] for row in chosen] for sample in range(2)]

    check(
        darknight,
        tmp_path,
        net,
        net.ScatterND(net.x, rows(4, 0, -2), updates),
        net.ScatterND(net.x, rows(1, 1, 3), updates, reduction="add"),
        net.ScatterND(np.ones((2, 5, 3)), rows(2, 2, 2), updates, reduction="max"),
        net.ScatterElements(net.x, [[[4, 0, 2]]] * 2, np.ones((2, 1, 3)), axis=1),
        net.Add(net.x, net.ScatterND(np.zeros((5, 3)), [[1], [3]], net.weights(2, 3))),
    )


def test_layers_before_quantisation_are_not_rounded(darknight, tmp_path):
    net = Net(["batch", 64])
    x = net.x
    for _ in range(4):
        x = net.DequantizeLinear(net.QuantizeLinear(x, 0.03, np.uint8(128)), 0.03, np.uint8(128))
        weights = net.random.integers(-127, 128, (64, 64), "i1")
        x = net.MatMul(x, net.DequantizeLinear(weights, net.positive(64) / 600, axis=1))
    check(darknight, tmp_path, net, x, flags=OFFLOADED, tolerance=1e-3)


BRANCHES = """g (float[n, 3, length] x) => (float[n, ?] y)
    <int64[1] one = {1}, int64[1] last = {2}> {
    shape = Shape<start = 2>(x)
    single = Equal(shape, one)
    z = If(single) <
        then_branch = a () => (float[n, 3] t) { t = Squeeze(x, last) },
        else_branch = b () => (float[n, ?] t) <bool no = {0}> {
            t = If(no) <then_branch = c () => (float[n, ?] u) { u = Squeeze(x, last) },
                        else_branch = d () => (float[n, ?] u) { v = Flatten(x)  u = Neg(v) }> }>
    y = Exp(z) }"""


@pytest.mark.parametrize("length", [1, 4])
def test_if_on_a_shape(darknight, tmp_path, length):
    compare(darknight, tmp_path, parsed(BRANCHES), sample=(3, length))


def test_if_on_the_data_is_refused(darknight, tmp_path):
    text = BRANCHES.replace("Shape<start = 2>(x)", "ArgMax(x)")
    message = refusal_of(darknight, tmp_path, text, x=np.ones((1, 3, 1), "f4"))
    assert "If (with a parameter computed from the data)" in message
    assert "darknight.InferenceSession" in message


def test_workers_never_see_a_condition_that_is_an_input(darknight, tmp_path):
    model = parsed("""g (float[1, 2] x, bool c) => (float[1, 2] y) <float[2, 2] w = {1, 2, 3, 4}> {
        y = If(c) <then_branch = a () => (float[1, 2] t) { t = MatMul(x, w) },
                   else_branch = b () => (float[1, 2] t) { t = Neg(x) }> }""")
    feed = {"x": np.ones((1, 2), "f4"), "c": np.array(True)}
    assert_matches(run_npz(darknight, tmp_path, model, feed), model, feed)
    assert "input 'c'" in run_npz(darknight, tmp_path, model, feed, OFFLOADED, expect=4)


def test_functions_with_defaults_and_branches(darknight, tmp_path):
    model = parsed("""g (float[n, 5] x) => (float[n, 5] y) {
            a = own.Leak(x)  b = own.Leak<slope = 0.7>(a)  y = own.Maybe(b) }
        <domain: "own", opset_import: ["" : 17]>
        Leak <slope_too: float = 9.0, slope: float = 0.3> (v) => (w) {
            w = LeakyRelu<alpha: float = @slope>(v) }
        <domain: "own", opset_import: ["" : 17, "own" : 1]>
        Maybe (v) => (w) {
            yes = Constant<value = bool {1}>()
            w = If(yes) <then_branch = p () => (float[n, 5] t) { t = own.Leak(v) },
                         else_branch = q () => (float[n, 5] t) { t = Neg(v) }> }""")
    x = np.random.default_rng(0).normal(size=(3, 5)).astype("f4")
    found = run_npz(darknight, tmp_path, model, {"x": x})["y"]
    np.testing.assert_allclose(found, np.where(x > 0, x, x * 0.3 * 0.7 * 0.3), rtol=1e-6)


@pytest.mark.parametrize("past", [0, 5])
def test_grouped_heads_with_a_cache(darknight, tmp_path, past):
    random = np.random.default_rng(0)
    shapes = {"x": (3, 2, 24), "keys": (3, 2, past, 4), "values": (3, 2, past, 4)}
    feed = {name: random.normal(size=shape).astype("f4") for name, shape in shapes.items()}
    net = Net(None, 23)
    q, k, v = (net.MatMul("x", net.weights(width, 24).T) for width in (24, 8, 8))
    outputs = net.Attention(
        q, k, v, "", "keys", "values", q_num_heads=6, kv_num_heads=2, is_causal=1, outputs=3
    )
    model = model_of(net, feed, dict.fromkeys(outputs, "f4"))
    assert_matches(run_npz(darknight, tmp_path, model, feed, OFFLOADED), model, feed, 2e-3)


@pytest.mark.parametrize(("kind", "bits"), [("i8", 52), ("i4", 29)])
def test_large_integers_are_exact(darknight, tmp_path, kind, bits):
    ids = np.random.default_rng(0).integers(-(2**bits), 2**bits, (5, 4), kind)
    feed = {"ids": ids}
    net = Net(None, 17)

    def number(value):
        return np.array(value, kind)

    mixed = net.Add(net.Mul(net.Transpose("ids"), number(3)), number(2**bits + 1))
    columns = net.Concat(net.Gather("ids", [3, 0, 1], axis=1), "ids", axis=1)
    known = net.Equal("ids", number(ids[1, 2]))
    outputs = {
        net.Transpose(mixed): kind,
        net.Gather(net.weights(101, 3), net.Mod(columns, number(101))): "f4",
        net.Where(known, number(-1), net.Div(net.Slice("ids", [1], [2], [1]), number(7))): kind,
        net.Cast(net.Sub("ids", number(ids[0] - 1)), to=TensorProto.FLOAT): "f4",
        net.Cast("ids", to=TensorProto.INT64): "i8",
        net.Greater("ids", number(ids[2] - 1)): "?",
    }
    model = model_of(net, feed, outputs)
    assert_matches(run_npz(darknight, tmp_path, model, feed), model, feed, 0)
    found = run_npz(darknight, tmp_path, model, feed)
    assert np.array_equal(found[next(iter(outputs))], ids * 3 + 2**bits + 1)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ("y = Abs(x)", "element 0 of the input 'x'"),
        ("a = Add(x, x)  y = Abs(a)", "the input 'x' gives Add"),
        ("a = Abs(x)  y = Add(a, x)", "the input 'x' holds an integer past"),
        ("a = Cast<to = 11>(x)  y = Cast<to = 7>(a)", "element 0 of the input 'x'"),
        ("a = Cast<to = 6>(x)  y = Cast<to = 7>(a)", "outside -2147483648 to 2147483647"),
        ("a = Sub(x, x)  y = Mod(x, a)", "the input 'x' gives Mod"),
    ],
)
def test_large_integers_are_otherwise_refused(darknight, tmp_path, nodes, message):
    text = f"g (int64[n] x) => (int64[n] y) {{ {nodes} }}"
    assert message in refusal_of(darknight, tmp_path, text, x=np.array([2**40 + 1, 3]))


@pytest.mark.parametrize("flags", [TRUSTED, OFFLOADED])
def test_an_empty_batch(darknight, tmp_path, flags):
    feed = {"ids": np.zeros((0, 4), "i8"), "x": np.zeros((0, 4, 3), "f4")}
    net = Net(None)
    y = net.Softmax(
        net.MatMul(net.Add(net.Gather(net.weights(9, 3), "ids"), "x"), net.weights(3, 2))
    )
    outputs = {y: "f4", net.ArgMax(net.Transpose(y, perm=[1, 0, 2]), axis=2, keepdims=0): "i8"}
    found = run_npz(darknight, tmp_path, model_of(net, feed, outputs), feed, flags)
    assert [(a.shape, a.dtype) for a in found.values()] == [((0, 4, 2), "f4"), ((4, 0), "i8")]
    model = model_of(net, feed, {net.ReduceMean(y): "f4"})
    assert "at least one sample" in run_npz(darknight, tmp_path, model, feed, flags, expect=1)


def test_training_refuses_branches(darknight, tmp_path):
    onnx.save(parsed(BRANCHES), tmp_path / "model.onnx")
    np.savez(tmp_path / "data.npz", x=np.ones((4, 3, 1), "f4"), y=np.arange(4) % 3)
    files = [tmp_path / "model.onnx", "--data", tmp_path / "data.npz", "-o", tmp_path / "out.onnx"]
    assert "If 'z' runs in inference only" in darknight("train", *files, *TRUSTED, expect=1).stderr
