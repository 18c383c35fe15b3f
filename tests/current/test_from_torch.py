"""darknight.from_torch on Hugging Face models, and the manual's recipe for exporting."""

import copy
import re
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import tiny_transformers as tiny
import torch
from torch import nn

import darknight

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "training.md"
ONE_STEP = {"scheme": "trusted", "lr": 0.1, "momentum": 0, "no_shuffle": True}


def predict(path, inputs):
    feed = {name: x.numpy() for name, x in inputs.items()}
    return onnxruntime.InferenceSession(str(path)).run(None, feed)[0]


def step(net, loss):
    loss.backward()
    torch.optim.SGD(net.parameters(), lr=0.1).step()


@pytest.mark.parametrize("name", ["vit", "bert", "gpt2", "llama"])
def test_a_transformer_runs_and_trains_at_other_sizes(tmp_path, name):
    wrapped = tiny.make(name)
    net, inputs = wrapped.model.train(), tiny.inputs(wrapped, 5)
    for key, parameter in net.named_parameters():
        parameter.data *= not key.endswith("c_fc.bias")  # a bias that is zero must train too
    # One sample, shorter than the data, and with nothing masked.
    example = {key: x[:1, :6] if x.ndim == 2 else x[:1] for key, x in inputs.items()}
    model = darknight.from_torch(net, **example)
    assert all(part.training for part in net.modules())
    logits = net.eval()(**inputs).logits
    with darknight.Session(model, scheme="trusted") as session:
        assert [output.name for output in session.get_outputs()] == ["logits"]
        np.testing.assert_allclose(session.run(None, inputs)[0], logits.detach(), atol=1e-4)

    y = torch.arange(5) % tiny.CLASSES
    if net.can_generate():
        y = inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100).roll(-1, 1)
        y[:, -1] = -100
    loss = net(**inputs, labels=y.roll(1, 1) if net.can_generate() else y).loss
    training = darknight.train(model, inputs, y, output=tmp_path / "out.onnx", **ONE_STEP)
    assert training.history[0].loss == pytest.approx(loss.item(), rel=1e-4)
    step(net, loss)
    expected = net(**inputs).logits.detach()
    assert (expected - logits).abs().max() > 0.05
    np.testing.assert_allclose(predict(tmp_path / "out.onnx", inputs), expected, atol=2e-3)
    darknight.train(model, inputs, y, output=tmp_path / "lora.onnx", lora=2, **ONE_STEP)


def test_labels_are_not_an_input():
    net = tiny.make("bert")
    with pytest.raises(darknight.UsageError, match="labels"):
        darknight.from_torch(net.model, {**tiny.inputs(net, 2), "labels": torch.tensor([0, 1])})


def by_the_manual(net, example):
    (recipe,) = re.findall(r"```python\n(torch\.onnx\.export.*?)```", MANUAL.read_text(), re.S)
    exec(recipe, {"torch": torch, "net": net, "example": example})
    return "net.onnx"


@pytest.mark.parametrize("export", [by_the_manual, darknight.from_torch])
def test_batch_normalisation_trains_as_in_pytorch(tmp_path, monkeypatch, export):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(64, 8)
    net = nn.Sequential(*layers, nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3))
    x, y = 3 * torch.randn(8, 2, 6, 6) + 1, torch.arange(8) % 3
    model = export(copy.deepcopy(net), x)
    training = darknight.train(model, x, y, output="out.onnx", **ONE_STEP)
    loss = nn.functional.cross_entropy(net(x), y)
    assert training.history[0].loss == pytest.approx(loss.item(), rel=1e-5)
    step(net, loss)
    expected = net.eval()(x).detach()
    np.testing.assert_allclose(predict("out.onnx", {"input": x}), expected, atol=1e-4)
