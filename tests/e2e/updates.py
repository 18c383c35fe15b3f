"""Compares a trained file with a PyTorch network, whatever the exporter called its tensors."""

import numpy as np
import onnx
from onnx import numpy_helper


def tensors(path):
    return [numpy_helper.to_array(t) for t in onnx.load(str(path)).graph.initializer]


def nearest(stored, wanted):
    """Exporters rename and transpose, so a tensor is found by its values."""
    forms = [form for t in stored for form in (t, t.T) if form.shape == wanted.shape]
    return min(forms, key=lambda form: np.linalg.norm(form - wanted))


def snapshot(net):
    return {name: p.detach().numpy().copy() for name, p in net.named_parameters()}


def expect_parameters(path, net, before, tolerance):
    """Each parameter's error must be small beside its own change."""
    stored = tensors(path)
    for name, wanted in snapshot(net).items():
        error = np.linalg.norm(nearest(stored, wanted) - wanted)
        assert error <= tolerance * np.linalg.norm(wanted - before[name]) + 2e-6, name


def random(seed, index):
    """SplitMix64, as src/train/random.h has it."""
    with np.errstate(over="ignore"):
        x = np.uint64(seed) + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def first_factor(change, rank):
    """Of an adapter's possible starting values of A, those that span most of a layer's change."""
    inputs = change.shape[1]

    def drawn(parameter):
        bits = random(random(random(0, 0), parameter), np.arange(rank * inputs))
        return ((bits >> np.uint64(11)) * 2.0**-52 - 1).reshape(rank, inputs) / inputs**0.5

    return max(map(drawn, range(64)), key=lambda a: np.linalg.norm(change @ np.linalg.qr(a.T)[0]))
