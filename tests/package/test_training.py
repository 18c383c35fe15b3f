"""darknight.train and darknight.from_torch, against PyTorch."""

import copy
import os
import runpy
import signal
import sys

import numpy as np
import onnx
import pytest
import torch
from installation import OFFLOADED, ROOT, assert_close, reference
from torch import nn

import darknight

X = np.random.default_rng(0).normal(size=(24, 2, 6, 6)).astype(np.float32)
Y = np.arange(24) % 3
ALONE = {"scheme": "trusted", "batch": 8}


def network(*more):
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten()
    return nn.Sequential(*layers, *more, nn.Linear(64, 3))


@pytest.fixture(scope="module")
def model():
    return darknight.from_torch(network(), X[:2])


def test_training_follows_pytorch(model, tmp_path):
    net, losses = network(), []
    optimizer = torch.optim.SGD(net.parameters(), lr=0.05, momentum=0.9, weight_decay=1e-3)
    for x, y in zip(torch.tensor(X).split(8), torch.tensor(Y).split(8), strict=True):
        optimizer.zero_grad()
        losses.append(nn.functional.cross_entropy(net(x), y))
        losses[-1].backward()
        optimizer.step()
    expected = net.eval()(torch.tensor(X)).detach().numpy()

    output, heard = tmp_path / "trained é.onnx", []
    training = darknight.train(
        model,
        np.asfortranarray(X, ">f8"),
        Y.astype(float)[:, None],
        output=output,
        test=(X, Y.tolist()),
        labels=["a", "b", "ç"],
        progress=heard.append,
        **{**OFFLOADED, "batch": 8, "lr": 0.05, "weight_decay": 1e-3, "no_shuffle": True},
    )
    assert heard == training.history
    assert [step.loss for step in heard] == pytest.approx([x.item() for x in losses], rel=1e-2)
    accuracy = pytest.approx(np.mean(expected.argmax(axis=1) == Y))
    assert [step.test_accuracy for step in heard] == [None, None, accuracy]
    assert training.report["weights"] == "hidden"
    trained = reference(output)
    np.testing.assert_allclose(trained.run(None, {"input": X})[0], expected, atol=2e-2)
    assert trained.get_modelmeta().custom_metadata_map["darknight.labels"] == "a\nb\nç"


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = nn.Linear(2, 3), nn.Linear(5, 3)

    def forward(self, unused=None, *, left, right, gain):
        return {"scores": gain * (self.left(left) + self.right(right)), "cache": None}


@pytest.mark.parametrize("loss", ["mse", "bce"])
def test_named_inputs_and_float_targets_follow_pytorch(tmp_path, loss):
    torch.manual_seed(0)
    net, y, weights = Pair(), torch.rand(8, 3), torch.tensor([0.5, 1, 3])
    x = {"left": torch.randn(8, 2), "right": torch.randn(8, 5)}
    model, output = darknight.from_torch(net, x, gain=2), tmp_path / "out.onnx"
    settings = {"loss": loss, "class_weights": weights if loss == "bce" else None, "lr": 0.1}
    x = dict(reversed(x.items()))
    (step,) = darknight.train(model, x, y, output=output, test=(x, y), **settings, **ALONE).history

    judge = nn.MSELoss() if loss == "mse" else nn.BCEWithLogitsLoss(pos_weight=weights)
    before = judge(net(**x, gain=2)["scores"], y)
    before.backward()
    torch.optim.SGD(net.parameters(), lr=0.1).step()
    after = net(**x, gain=2)["scores"].detach()
    assert (step.loss, step.test_loss) == pytest.approx((before.item(), judge(after, y).item()))
    mae = pytest.approx((after - y).abs().mean().item())
    assert step.test_mae == (mae if loss == "mse" else None)
    feed = {name: tensor.numpy() for name, tensor in x.items()}
    np.testing.assert_allclose(reference(output).run(["scores"], feed)[0], after, atol=1e-5)


def test_ctrl_c_leaves_a_checkpoint_to_resume_from(model, tmp_path):
    def interrupt(step):
        if step.step == 2:
            os.kill(os.getpid(), signal.SIGINT)

    output = tmp_path / "out.onnx"
    settings = {**ALONE, "output": output, "checkpoint": tmp_path / "saved", "checkpoint_every": 1}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        darknight.train(model, X, Y, steps=10**6, progress=interrupt, **settings)
    signal.signal(signal.SIGINT, previous)
    assert not output.exists()

    def stop(step):
        raise LookupError(step.step)

    with pytest.raises(LookupError) as stopped:
        darknight.train(model, X, Y, steps=10**6, progress=stop, resume=True, **settings)
    assert stopped.value.args[0] > 1


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": Y[1:]}, darknight.InputError, "24 samples"),
        ({"y": Y - 1}, darknight.InputError, "whole class numbers"),
        ({"y": Y / 2}, darknight.InputError, "whole class numbers"),
        ({"y": Y + 1}, darknight.InputError, "3"),
        ({"loss": "mse"}, darknight.InputError, "the target 'y' has the shape"),
        ({"loss": "mse", "y": np.full((24, 3), np.nan)}, darknight.InputError, "finite"),
        ({"class_weights": [1, 2]}, darknight.UsageError, "has 2 numbers"),
        ({"class_weights": [1, 2, -1]}, darknight.UsageError, "--class-weights"),
        ({"class_weights": [1], "loss": "mse"}, darknight.UsageError, "is for"),
        ({"ignore_index": 0, "loss": "bce"}, darknight.UsageError, "is for"),
        ({"x": {"input": X, "mask": X}}, darknight.InputError, "the model takes 'input'"),
        ({"x": X[:0], "y": Y[:0]}, darknight.InputError, "no samples"),
        ({"x": X[:, :1]}, darknight.InputError, "shape"),
        ({"output": "/absent/out.onnx"}, darknight.InputError, "writable"),
        ({"labels": "abc"}, darknight.UsageError, "list"),
        ({"epoch": 1}, darknight.UsageError, "no setting 'epoch'"),
        ({"lr": -1}, darknight.UsageError, "--lr"),
        ({"scheme": "gaussian"}, darknight.PrivacyError, "labels"),
    ],
)
def test_refusals_leave_no_output(model, tmp_path, change, error, message):
    with pytest.raises(error, match=message):
        darknight.train(model, **{"x": X, "y": Y, "output": tmp_path / "out", **ALONE, **change})
    assert not list(tmp_path.iterdir())


def test_a_module_runs_privately_and_is_left_as_it_was():
    net = network(nn.Dropout())
    before = copy.deepcopy(net.state_dict())
    for training in True, False:
        model = darknight.from_torch(net, X[:2], training=training)
        operators = [node.op_type for node in onnx.load_from_string(model).graph.node]
        assert ("Dropout" in operators) == training
    assert all(part.training for part in net.modules())
    assert all(torch.equal(value, before[name]) for name, value in net.state_dict().items())

    x = torch.tensor(X[:5], requires_grad=True)
    with darknight.Session(model, **OFFLOADED) as session:
        assert_close(session.run(["output"], {"input": x})[0], net.eval()(x).detach().numpy())


def test_training_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train.py", str(tmp_path / "out.onnx")])
    runpy.run_path(str(ROOT / "examples" / "train.py"))
    assert float(capsys.readouterr().out.split()[-1]) > 0.85


def test_data_that_float32_spoils_is_logged(model, tmp_path, caplog):
    for offset in (0, 1e7):
        x = X.astype(np.float64) / 3 + offset
        darknight.train(model, x, Y, output=tmp_path / "out.onnx", steps=1, **ALONE)
        assert ("the training x: float32" in caplog.text) == (offset > 0)


def test_two_runs_cannot_share_an_output_or_a_checkpoint(model, tmp_path):
    def train(output, checkpoint, **more):
        files = {"output": tmp_path / output, "checkpoint": tmp_path / checkpoint}
        darknight.train(model, X, Y, steps=1, resume=True, **files, **more, **ALONE)

    def intrude(_):
        for files in (("a.onnx", "b"), ("b.onnx", "a")):
            with pytest.raises(darknight.InputError, match="another run is writing"):
                train(*files)

    train("a.onnx", "a", progress=intrude)
    train("a.onnx", "a")
