"""Training of current exports of Hugging Face transformers, judged by PyTorch and peft."""

import functools
import os
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import peft
import pytest
import tiny_transformers as tiny
import torch
from torch import nn
from torch.nn import functional

from tests.e2e.updates import expect_parameters, first_factor, nearest, snapshot, tensors

PROGRAM = Path(os.environ.get("DK_BIN_DIR", "build/bin")) / "darknight"
SAMPLES, BATCH, RATE, RANK, ALPHA = 12, 4, 0.05, 3, 6
EXPORTS = [(name, exporter) for name in tiny.MODELS for exporter in ("script", "dynamo")]
EXPORTS.remove(("gpt2_classifier", "script"))  # which flattens the batch to pick each last token


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    @functools.cache
    def export(name, exporter):
        path = folder / f"{name}-{exporter}.onnx"
        return tiny.export(tiny.make(name), path, exporter != "script", exporter != "fixed")

    return export


def labels_for(net, inputs, classes=None):
    """A language model gets a label for each token that is not padding."""
    if not net.model.can_generate():
        return torch.arange(SAMPLES) % (classes or tiny.CLASSES)
    following = inputs["input_ids"].roll(-1, 1) % (classes or tiny.VOCABULARY)
    return torch.where(inputs["attention_mask"] == 1, following, -100)


def train(net, model, folder, *flags, classes=None):
    inputs = tiny.inputs(net, SAMPLES)
    arrays = {"x": inputs["pixel_values"]} if len(inputs) == 1 else inputs
    np.savez(folder / "data.npz", **arrays, y=labels_for(net, inputs, classes))
    files = [model, "--data", folder / "data.npz", "-o", folder / "out.onnx"]
    recipe = ["--batch", BATCH, "--lr", RATE, "--no-shuffle"]
    recipe += ["--classes", classes] if classes else []
    scheme = [] if "--scheme" in flags else ["--scheme", "trusted"]
    command = list(map(str, [PROGRAM, "train", *files, *recipe, *scheme, *flags]))
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert "will not be trained" not in result.stderr
    return folder / "out.onnx"


def train_in_pytorch(net, classes=None):
    inputs = tiny.inputs(net, SAMPLES)
    labels = labels_for(net, inputs, classes)
    optimizer = torch.optim.SGD([p for p in net.parameters() if p.requires_grad], RATE, 0.9)
    for first in range(0, SAMPLES, BATCH):
        optimizer.zero_grad()
        logits = net(*[x[first : first + BATCH] for x in inputs.values()])
        wanted = labels[first : first + BATCH].flatten()
        functional.cross_entropy(logits.flatten(0, -2), wanted).backward()
        optimizer.step()


def expect_logits(path, net, tolerance):
    inputs = tiny.inputs(net, 2)
    session = onnxruntime.InferenceSession(path)
    (logits,) = session.run(None, {name: x.numpy() for name, x in inputs.items()})
    np.testing.assert_allclose(logits, net(*inputs.values()).detach(), atol=tolerance)


def expect_updates(path, net, before, tolerance=1e-3):
    expect_parameters(path, net, before, tolerance)
    expect_logits(path, net, tolerance)


@pytest.mark.parametrize(("name", "exporter"), EXPORTS)
def test_every_parameter_moves_as_in_pytorch(exported, tmp_path, name, exporter):
    net = tiny.make(name)
    before = snapshot(net)
    trained = train(net, exported(name, exporter), tmp_path)
    train_in_pytorch(net)
    expect_updates(trained, net, before)


def test_an_export_for_a_fixed_batch_trains_its_folded_class_token(exported, tmp_path):
    net = tiny.make("vit")
    trained = train(net, exported("vit", "fixed"), tmp_path)
    train_in_pytorch(net)
    expect_logits(trained, net, 1e-4)


def head_of(net):
    return [m for m in net.modules() if isinstance(m, nn.Linear)][-1]


@pytest.mark.parametrize(("name", "exporter"), EXPORTS)
@pytest.mark.parametrize("classes", [None, 5])
def test_a_head_on_a_frozen_backbone(exported, tmp_path, name, exporter, classes):
    net = tiny.make(name).requires_grad_(False)
    arguments = (net, exported(name, exporter), tmp_path, "--freeze", "backbone")
    head = head_of(net)
    weights = head.weight.numpy()
    if classes:
        shape = (classes, head.in_features)
        start = tensors(train(*arguments, "--lr", 0, classes=classes))
        weights = nearest(start, np.zeros(shape))
        head.bias = None if head.bias is None else nn.Parameter(torch.zeros(classes))
    head.weight = nn.Parameter(torch.tensor(weights))  # no longer tied
    head.requires_grad_(True)
    before = snapshot(net)
    trained = train(*arguments, classes=classes)
    train_in_pytorch(net, classes)
    expect_updates(trained, net, before)


def expect_as_peft(net, trained, targets, tolerance=1e-3):
    before, stored, head = snapshot(net), tensors(trained), head_of(net)
    turned = net.model.config.model_type == "gpt2"
    products = [n for n, m in net.named_modules() if type(m).__name__ in ("Linear", "Conv1D")]
    config = peft.LoraConfig(
        r=RANK, lora_alpha=ALPHA, target_modules=targets or products[:-1], fan_in_fan_out=turned
    )
    adapted = peft.get_peft_model(net, config)
    head.requires_grad_(not net.model.can_generate())
    for layer in net.modules():
        if isinstance(layer, peft.tuners.lora.LoraLayer):
            base = layer.base_layer.weight.numpy()
            change = nearest(stored, base) - base
            start = first_factor(change.T if turned else change, RANK)
            layer.lora_A["default"].weight.data = torch.tensor(start, dtype=torch.float32)
    train_in_pytorch(net)
    expect_updates(trained, adapted.merge_and_unload(), before, tolerance)


LORA = ("--lora", RANK, "--lora-alpha", ALPHA)
TARGETS = {
    "gpt2_classifier": "c_attn",
    "distilbert": "q_lin,v_lin",
    "gpt2": "attn.c_proj",
    "llama": "q_proj,down_proj",
}


@pytest.mark.parametrize(("name", "exporter"), EXPORTS)
@pytest.mark.parametrize("all_products", [True, False])
def test_adapters_move_as_in_peft(exported, tmp_path, name, exporter, all_products):
    net = tiny.make(name)
    targets = TARGETS.get(name, "query,value")
    flags = [] if all_products else ["--lora-targets", targets]
    trained = train(net, exported(name, exporter), tmp_path, *LORA, *flags)
    expect_as_peft(net, trained, None if all_products else targets.split(","))


@pytest.mark.parametrize("name", ["vit", "bert", "llama"])
def test_adapters_with_one_worker(exported, tmp_path, name):
    net = tiny.make(name)
    flags = ["--scheme", "lattice", "--workers", 1, "--offload", "all"]
    trained = train(net, exported(name, "dynamo"), tmp_path, *LORA, *flags)
    expect_as_peft(net, trained, None, 2e-2)
