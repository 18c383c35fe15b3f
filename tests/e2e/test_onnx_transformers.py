"""Encoders, U-Nets and .npz files, against ONNX Runtime."""

import io
import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import torchvision
from onnx import helper
from onnx_builder import OFFLOADED, TRUSTED, Net, compare
from torch import nn

from tools.encoders import TextClassifier, VisionTransformer

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::UserWarning")


def export(network, example, opset, **options):
    exported = io.BytesIO()
    options.setdefault("input_names", ["x"])
    options.setdefault("dynamic_axes", {"x": {0: "batch"}})
    torch.onnx.export(network.eval(), example, exported, opset_version=opset, **options)
    return onnx.load_from_string(exported.getvalue())


def seeded(make):
    torch.manual_seed(0)
    network = make()
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=parameter[0].numel() ** -0.5 / (1 + (parameter.ndim == 1)))
    return network


def planned(darknight, *arguments):
    nodes = json.loads(darknight("plan", "--json", *arguments).stdout)["nodes"]
    return [node["type"] for node in nodes]


def run_npz(darknight, folder, model, feed, flags=TRUSTED, expect=0, **options):
    onnx.save(model, folder / "model.onnx")
    np.savez(folder / "in.npz", **feed)
    arguments = [folder / "model.onnx", folder / "in.npz", "-o", folder / "out.npz", *flags]
    result = darknight("infer", *arguments, expect=expect, **options)
    return result.stderr if expect else dict(np.load(folder / "out.npz"))


def assert_matches(found, model, feed, tolerance=2e-5):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    assert list(found) == [port.name for port in session.get_outputs()]
    for actual, expected in zip(found.values(), session.run(None, feed), strict=True):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        allowed = tolerance * np.abs(expected).max()
        np.testing.assert_allclose(actual, expected, rtol=0, atol=allowed, equal_nan=False)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.enter = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.GroupNorm(2, 4), nn.SiLU())
        self.middle = nn.Sequential(nn.MaxPool2d(2), nn.Conv2d(4, 6, 1), nn.InstanceNorm2d(6))
        self.ups = nn.ModuleList(
            [
                nn.ConvTranspose2d(6, 4, 2, 2),
                nn.ConvTranspose2d(6, 4, 3, 2, 1, output_padding=1, groups=2),
                nn.Upsample(scale_factor=2),
                nn.Upsample(scale_factor=2, mode="bilinear", align_corners=True),
                nn.Upsample(scale_factor=2, mode="bicubic"),
            ]
        )
        self.leave = nn.Conv2d(30, 2, 1)

    def forward(self, x):
        skip = self.enter(x)
        low = self.middle(skip)
        return self.leave(torch.cat([skip, *(up(low) for up in self.ups)], 1))


def volume_net():
    return nn.Sequential(
        nn.Conv3d(2, 4, 3, (2, 1, 1), 1, groups=2),
        nn.AvgPool3d(2),
        nn.ConvTranspose3d(4, 2, (3, 2, 2), (2, 2, 1), (1, 0, 0), dilation=(1, 2, 1)),
        nn.Flatten(2),
        nn.Conv1d(2, 3, 3, 2),
    )


def convnext():
    stages = torchvision.models.convnext.CNBlockConfig
    return torchvision.models.ConvNeXt([stages(8, 16, 1), stages(16, None, 1)], num_classes=5)


def torchvision_vit():
    return torchvision.models.VisionTransformer(16, 4, 1, 2, 16, 32, num_classes=5)


FAMILIES = {
    "vit": (lambda: VisionTransformer(16, 2, 2, 4, 20), (3, 20, 20), 13),
    "torchvision_vit": (torchvision_vit, (3, 16, 16), 17),
    "convnext": (convnext, (3, 16, 16), 13),
    "unet": (UNet, (3, 8, 12), 13),
    "volume": (volume_net, (2, 7, 4, 6), 13),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_image_families(darknight, tmp_path, family):
    make, sample, opset = FAMILIES[family]
    model = export(seeded(make), torch.zeros(1, *sample), opset)
    compare(darknight, tmp_path, model, flags=OFFLOADED, tolerance=2e-3)
    if "vit" in family:
        types = planned(darknight, tmp_path / "model.onnx")
        assert "Attention" in types
        assert not {"Softmax", "ReduceMean", "Erf", "Slice"} & set(types), types
        assert types.count("Transpose") <= 1, "only the image is reordered"


@pytest.fixture(scope="module")
def text_model():
    names = ["input_ids", "attention_mask"]
    tokens = torch.ones(1, 4, dtype=torch.int64)
    axes = {name: {0: "batch", 1: "tokens"} for name in names}
    network = seeded(lambda: TextClassifier(16, 2, 2, 50))
    return export(network, (tokens, tokens.clone()), 13, input_names=names, dynamic_axes=axes)


def text(tokens):
    ids = np.random.default_rng(0).integers(50, size=(3, tokens))
    mask = np.arange(tokens) < np.array([[tokens], [tokens // 2], [2]])
    return {"input_ids": ids, "attention_mask": mask.astype(np.int64)}


def test_text_gives_the_same_bits_on_every_instruction_set(darknight, tmp_path, text_model):
    feed = text(270)  # more keys than attention takes at a time
    found = run_npz(darknight, tmp_path, text_model, feed, OFFLOADED)
    assert_matches(found, text_model, feed, 2e-3)
    portable = {"DARKNIGHT_ISA": "portable"}
    flags = [*OFFLOADED, "--trusted-memory", "64M"]
    np.testing.assert_equal(
        run_npz(darknight, tmp_path, text_model, feed, flags, env=portable), found
    )
    types = planned(darknight, tmp_path / "model.onnx", tmp_path / "in.npz")
    assert types.count("Attention") == 2, types
    assert not {"Transpose", "Expand", "Where"} & set(types), types


@pytest.mark.parametrize(
    ("value", "cause"),
    [(50, "outside its table of 50"), (2**24 + 1, "not stay exact"), (1.5, "not stay exact")],
)
def test_bad_token_ids_are_refused(darknight, tmp_path, text_model, value, cause):
    feed = text(5)
    feed["input_ids"] = np.where(np.eye(3, 5), value, feed["input_ids"])
    message = run_npz(darknight, tmp_path, text_model, feed, expect=1)
    assert "'input_ids'" in message
    assert cause in message
    assert not (tmp_path / "out.npz").exists()


def model_of(net, feed, outputs):
    def declare(name, dtype, shape):
        return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(dtype), shape)

    inputs = [declare(name, array.dtype, array.shape) for name, array in feed.items()]
    results = [declare(name, np.dtype(dtype), None) for name, dtype in outputs.items()]
    graph = helper.make_graph(net.nodes, "test", inputs, results, net.initializers)
    opsets = [helper.make_opsetid("", net.opset), helper.make_opsetid("local", 1)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def test_forms_of_the_dynamo_exporter(darknight, tmp_path):
    random = np.random.default_rng(0)
    feed = {"x": random.normal(size=(2, 19, 8)).astype("f4"), "keep": random.random((2, 1, 19, 19))}
    feed["keep"] = (feed["keep"] < 0.7) | np.eye(19, dtype=bool)
    net = Net(None, opset=23)
    x = net.LayerNormalization("x", net.positive(8), net.weights(8))
    q, k, v = (net.MatMul(x, net.weights(8, 8)) for _ in range(3))
    whole = net.Attention(q, k, v, "keep", q_num_heads=2, kv_num_heads=2, is_causal=1)

    def heads(tensor, *order):
        return net.Transpose(net.Reshape(tensor, [2, 19, 2, 4]), perm=order)

    scores = net.MatMul(net.Mul(heads(whole, 0, 2, 1, 3), 0.7), net.Mul(heads(x, 0, 2, 3, 1), 0.7))
    shares = net.Softmax(net.Add(scores, net.Where("keep", 0.0, -np.inf)))
    spelled = net.MatMul(net.Where(net.IsNaN(shares), 0.0, shares), heads(x, 0, 2, 1, 3))
    h = net.RMSNormalization(net.Gelu(spelled, approximate="tanh"), net.positive(4))
    cubic = net.Mul(net.Add(h, net.Mul(net.Pow(h, 3.0), 0.044715)), np.sqrt(2 / np.pi))
    y = net.Leak(net.Mul(net.Mul(h, 0.5), net.Add(net.Tanh(cubic), 1.0)), domain="local", slope=0.3)
    model = model_of(net, feed, {y: "f4", net.ArgMax(y, axis=-1): "i8", whole: "f4"})
    leaky = helper.make_node("LeakyRelu", ["a"], ["b"])
    leaky.attribute.add(name="alpha", ref_attr_name="slope", type=onnx.AttributeProto.FLOAT)
    body = [helper.make_node("Neg", ["in"], ["a"]), leaky]
    opsets = model.opset_import[:1]
    model.functions.append(
        helper.make_function("local", "Leak", ["in"], ["b"], body, opsets, ["slope"])
    )
    assert_matches(run_npz(darknight, tmp_path, model, feed), model, feed)
    types = planned(darknight, tmp_path / "model.onnx", tmp_path / "in.npz")
    assert types.count("Attention") == 4, "two are whole, and two make the first one's mask"
    assert types.count("Gelu") == 2, types
    assert not {"Softmax", "IsNaN", "Tanh"} & set(types), types


def attention_inputs(size):
    random = np.random.default_rng(0)
    feed = {name: random.normal(size=(2, 2, 19, size)).astype("f4") for name in "qkv"}
    keep = random.random((2, 1, 19, 19)) < 0.7
    keep[0, 0, 3] = keep[1, 0, 18] = False
    keep[1, 0, 5, :6] = False  # causality masks the rest of this row
    return feed, keep


def specified_attention(feed, bias, causal):
    q, k, v = (feed[name].astype("f8") for name in "qkv")
    scores = q @ k.swapaxes(2, 3) / np.sqrt(q.shape[-1]) + bias
    weights = np.exp(scores) * (np.tri(19) if causal else 1)
    total = weights.sum(-1, keepdims=True)
    return weights / np.where(total == 0, 1, total) @ v


@pytest.mark.parametrize("size", [8, 260], ids=["fused", "too wide to fuse"])
@pytest.mark.parametrize("constant", [False, True])
def test_attention_masks_follow_the_specification(darknight, tmp_path, size, constant):
    feed, keep = attention_inputs(size)
    hidden, counts = np.where(keep, 0, -np.inf), 2 * keep.astype("i4")
    masks = {"flags": (keep, hidden), "floats": (hidden.astype("f4"), hidden)}
    masks |= {"counts": (counts, counts), "penalties": (counts.astype("i8") - 2, counts - 2)}
    net, expected = Net(None, opset=23), {}
    for name, (mask, bias) in masks.items():
        feed |= {} if constant else {name: mask}
        for causal in (0, 1):
            y = net.Attention("q", "k", "v", mask if constant else name, is_causal=causal)
            expected[y] = specified_attention(feed, bias, causal)
    nothing = net.ConstantOfShape([19, 19], value=onnx.numpy_helper.from_array(np.array([False])))
    expected[net.Attention("q", "k", "v", nothing)] = np.zeros_like(feed["v"])
    found = run_npz(darknight, tmp_path, model_of(net, feed, dict.fromkeys(expected, "f4")), feed)
    for name, wanted in expected.items():
        np.testing.assert_allclose(found[name], wanted, rtol=0, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("size", [8, 260])
def test_attention_keeps_the_nans_that_its_graph_gives(darknight, tmp_path, size):
    feed, feed["keep"] = attention_inputs(size)
    feed["q"][1, 1, 7, 0] = np.nan
    net = Net(None, opset=23)
    scores = net.MatMul("q", net.Transpose("k", perm=[0, 1, 3, 2]))
    spelled = net.MatMul(net.Softmax(net.Add(scores, net.Where("keep", 0.0, -np.inf))), "v")
    whole = net.Attention("q", "k", "v", "keep")
    found = run_npz(darknight, tmp_path, model_of(net, feed, {spelled: "f4", whole: "f4"}), feed)
    assert np.argwhere(np.isnan(found[whole]).any(-1)).tolist() == [[1, 1, 7]]
    net.nodes.pop()
    session = onnxruntime.InferenceSession(model_of(net, feed, {spelled: "f4"}).SerializeToString())
    (expected,) = session.run(None, feed)
    assert np.isnan(expected[0, :, 3]).all()
    np.testing.assert_allclose(found[spelled], expected, rtol=0, atol=1e-3, equal_nan=True)


def test_attention_with_a_window_of_no_neighbours(darknight, tmp_path):
    feed, _ = attention_inputs(8)
    feed["v"] = feed["k"] = feed["q"]
    net = Net(None, opset=25)
    y = net.Attention("q", "k", "v", left_window_size=0, right_window_size=0)
    found = run_npz(darknight, tmp_path, model_of(net, feed, {y: "f4"}), feed)
    np.testing.assert_allclose(found[y], feed["v"], atol=1e-6)


def test_a_long_product_over_the_batch_from_any_array(darknight, tmp_path):
    random = np.random.default_rng(0)
    feed = {"a": random.normal(size=(300, 19)), "b": random.normal(size=(300, 270))}
    feed = {name: array.astype("f4") for name, array in feed.items()}
    net = Net(None)
    model = model_of(net, feed, {net.MatMul(net.Transpose("a"), "b"): "f4"})
    saved = {"b": np.asfortranarray(feed["b"]), "a": feed["a"].astype(">f8"), "spare": np.ones(1)}
    assert_matches(run_npz(darknight, tmp_path, model, saved), model, feed)
    assert "no array 'b'" in run_npz(darknight, tmp_path, model, {"a": feed["a"]}, expect=1)


def test_integers_are_exact_or_refused(darknight, tmp_path):
    feed = {"n": np.array([4095, -4095, 7])}
    net = Net(None)
    model = model_of(net, feed, {net.Div(net.Mul("n", "n"), -3): "i8"})
    assert_matches(run_npz(darknight, tmp_path, model, feed), model, feed, 0)
    message = run_npz(darknight, tmp_path, model, {"n": feed["n"] << 20}, expect=1)
    assert "the input 'n' gives Mul" in message


def test_workers_never_see_a_parameter_that_is_an_input(darknight, tmp_path):
    feed = {"x": np.ones((1, 2, 3, 3), "f4"), "w": np.ones((2, 2, 1, 1), "f4")}
    net = Net(None)
    model = model_of(net, feed, {net.Conv("x", "w"): "f4"})
    assert "input 'w'" in run_npz(darknight, tmp_path, model, feed, OFFLOADED, expect=4)


def test_training_names_what_it_cannot_differentiate(darknight, tmp_path):
    net = Net(["batch", 2, 3, 3])
    net.Flatten(net.ConvTranspose(net.x, net.weights(2, 2, 1, 1)))
    onnx.save(net.model(), tmp_path / "model.onnx")
    np.savez(tmp_path / "data.npz", x=np.ones((4, 2, 3, 3), "f4"), y=np.arange(4))
    files = [tmp_path / "model.onnx", "--data", tmp_path / "data.npz", "-o", tmp_path / "out.onnx"]
    message = darknight("train", *files, *TRUSTED, expect=1).stderr
    assert "ConvTranspose 'ConvTranspose0_0' runs in inference only" in message
