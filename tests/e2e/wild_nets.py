"""Seeded graphs and inputs with wild scales, offsets and outliers, and their float64 results."""

import numpy as np
import torch
from onnx_builder import Net
from torch.nn import functional

SAMPLES = 5


def single(array):
    """Rounded to float32, as a model or an input file holds it."""
    return np.asarray(array, np.float32).astype(np.float64)


class WildNet:
    """Adds each layer to an ONNX model, and applies it to `value` in float64.

    Images are [sample][channel][y][x], and rows [sample][row][channel].
    """

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.image = self.chance(0.5)
        self.steps = []
        channels = self.pick(3, 8, 16, 20, 48)
        rows = self.pick(1, 1, 7, 40)
        shape = (channels, 12, 14) if self.image else (rows, channels)
        self.x = self.value = single(self.wild_input((SAMPLES, *shape)))
        self.net = Net(["n", *shape], opset=17)
        self.name = self.net.x
        for _ in range(self.pick(1, 2, 2, 3)):
            self.linear()
            for step in (self.standardise, self.normalise, self.activate, self.pool):
                if self.chance(0.3):
                    step()
        if self.chance(0.15):
            self.logarithm()

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def note(self, step, probability):
        chosen = self.chance(probability)
        self.steps += [step] * chosen
        return chosen

    def by_channel(self, values):
        return np.reshape(values, (-1, 1, 1) if self.image else -1)

    def statistic(self, function, values=None):
        values = self.value if values is None else values
        return function(values, axis=(0, 2, 3) if self.image else (0, 1))

    def wild_input(self, shape):
        x = self.random.normal(size=shape)
        channels = shape[1] if self.image else shape[-1]
        if self.note("flat", 0.1):
            x = 1 + x / 100
        if self.note("offset", 0.3):
            x += 10 ** self.random.uniform(1, 3.5) * self.by_channel(
                self.pick(np.ones(channels), self.random.normal(size=channels))
            )
        if self.note("units", 0.4):
            x *= self.by_channel(10 ** self.random.uniform(-3, 3, channels))
        if self.note("outlier channel", 0.2):
            x *= self.by_channel(np.where(np.arange(channels) == 1, 1e5, 1))
        self.plain = x.copy()
        if self.note("no-data value", 0.25):
            for sample in x:
                sample.flat[self.random.integers(sample.size)] = -9999 * np.abs(sample).mean()
        if self.note("zeros", 0.15):
            x[..., : x.shape[-2] // 2, :] = 0
        scale = 10 ** self.random.uniform(-25, 25) if self.note("scale", 0.25) else 1
        self.plain *= scale
        return x * scale

    def weights(self, outputs, groups, taps):
        """[output][input of its group][tap]"""
        values = self.plain if self.name == self.net.x else self.value
        inputs = len(self.statistic(np.mean)) // groups
        weights = self.random.normal(size=(outputs, inputs, taps))
        if self.note("averaging", 0.1):
            weights = np.abs(weights)
        if self.note("zero sum", 0.3) and inputs * taps > 1:
            rows = slice(None, self.pick(outputs, outputs // 2))
            weights[rows] -= weights[rows].mean(axis=2 if taps > 1 else 1, keepdims=True)
        if self.note("folded normalisation", 0.5):
            sizes = np.sqrt(self.statistic(np.mean, values**2))
            sizes = np.where(sizes > 0, sizes, 1).reshape(groups, inputs, 1)
            weights /= np.repeat(sizes, outputs // groups, axis=0)
        if self.note("uneven outputs", 0.2):
            weights *= 10 ** self.random.uniform(-2, 2, (outputs, 1, 1))
        return single(weights)

    def linear(self):
        self.steps.append("| linear")
        channels, outputs = len(self.statistic(np.mean)), self.pick(4, 16, 24, 64)
        if not self.image:
            weights = self.weights(outputs, 1, 1)[..., 0].T
            self.name, self.value = self.net.MatMul(self.name, weights), self.value @ weights
            return
        kernel, stride = self.pick(1, 3, 3), self.pick(1, 1, 2)
        groups = channels if self.note("depthwise", 0.15) else 1
        outputs = channels if groups > 1 else outputs
        pad = self.pick(0, kernel // 2) if min(self.value.shape[2:]) > 4 else kernel // 2
        weights = self.weights(outputs, groups, kernel**2).reshape(outputs, -1, kernel, kernel)
        self.name = self.net.Conv(
            self.name, weights, strides=[stride] * 2, pads=[pad] * 4, group=groups
        )
        operands = map(torch.from_numpy, (self.value, weights))
        self.value = functional.conv2d(*operands, None, stride, pad, 1, groups).numpy()

    def standardise(self):
        self.steps.append("standardise")
        centre = single(self.by_channel(self.statistic(np.median)))
        spread = self.by_channel(self.statistic(np.median, np.abs(self.value - centre)))
        factor = single(1 / np.where(spread > 1e-35, spread, 1))
        self.name = self.net.Mul(self.net.Sub(self.name, centre), factor)
        self.value = (self.value - centre) * factor

    def normalise(self):
        if self.image or not 1e-3 < np.abs(self.value).max() < 1e15:
            return
        self.steps.append("layer norm")
        self.name = self.net.LayerNormalization(self.name, np.ones(self.value.shape[-1]))
        centred = self.value - self.value.mean(-1, keepdims=True)
        self.value = centred / np.sqrt((centred**2).mean(-1, keepdims=True) + 1e-5)

    def activate(self):
        self.steps.append("relu")
        self.name, self.value = self.net.Relu(self.name), np.maximum(self.value, 0)

    def pool(self):
        if not self.image or min(self.value.shape[2:]) < 4:
            return
        self.steps.append("pool")
        size = self.pick(2, 3)
        self.name = self.net.MaxPool(self.name, kernel_shape=[size] * 2, strides=[2, 2])
        self.value = functional.max_pool2d(torch.from_numpy(self.value), size, 2).numpy()

    def logarithm(self):
        self.steps.append("log")
        floor = single([np.abs(self.value).max() * 1e-9 + 1e-35])
        self.name = self.net.Log(self.net.Add(self.net.Abs(self.name), floor))
        self.value = np.log(np.abs(self.value) + floor)


def errors(found, expected):
    """The relative L2 error, and the median relative error of the elements that are not 0."""
    difference = np.abs(found.astype(np.float64) - expected)
    nonzero = expected != 0
    if not nonzero.any():
        return float(difference.max() > 0), 0.0
    return (
        np.linalg.norm(difference) / np.linalg.norm(expected),
        np.median(difference[nonzero] / np.abs(expected[nonzero])),
    )
