"""A sigmoid's outputs are printed as the independent probabilities that they are."""

import numpy as np
import onnx
import pytest
from onnx_builder import TRUSTED, Net


@pytest.fixture
def printed(darknight, tmp_path):
    """The lines, without names, for a model that is fed the logits of these probabilities."""

    def run(probabilities, *flags, sigmoid=True, labels=None, name="x.npy", expect=0):
        p = np.array(probabilities)
        net = Net(["batch", p.shape[1]])
        logits = net.MatMul(net.x, np.eye(p.shape[1]))
        if sigmoid:
            net.Flatten(net.Sigmoid(logits))
        model = net.model()
        if labels:
            onnx.helper.set_model_props(model, {"darknight.labels": "\n".join(labels)})
        onnx.save(model, tmp_path / "model.onnx")
        (np.save if name == "x.npy" else np.savez)(tmp_path / name, np.log(p / (1 - p)))
        result = darknight(
            "infer", "model.onnx", name, *TRUSTED, *flags, cwd=tmp_path, expect=expect
        )
        return [" ".join(line.split("\t")[1:]) for line in result.stdout.splitlines()]

    return run


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_every_likely_label_is_printed(printed, name):
    p = [[0.7, 0.1, 0.9], [0.2, 0.3, 0.1]]
    assert printed(p, name=name) == ["2 0.9000 0 0.7000", "1 0.3000"]
    assert printed(p, "--top", 1, labels="abc", name=name) == ["c 0.9000", "b 0.3000"]
    assert printed(p, "--top", 3, name=name)[1] == "1 0.3000 0 0.2000 2 0.1000"


def test_one_output_decides_between_two_classes(printed):
    p = [[0.9], [0.2]]
    assert printed(p) == ["1 0.9000 0 0.1000", "0 0.8000 1 0.2000"]
    assert printed(p, "--top", 1, labels=["well", "ill"]) == ["ill 0.9000", "well 0.8000"]
    assert printed(p, labels=["ill"]) == ["ill 0.9000", "ill 0.2000"]
    printed(p, labels="ab", sigmoid=False, expect=1)


def test_logits_get_a_sigmoid_only_on_request(printed):
    p = [[0.75, 0.5001, 0.2]]
    assert printed(p, "--scores", "sigmoid", sigmoid=False) == ["0 0.7500 1 0.5001"]
    assert printed(p, sigmoid=False) == ["0 0.7058"]
    printed(p, "--scores", "tanh", expect=2)
