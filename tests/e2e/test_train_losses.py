"""Each loss and each kind of data set, against PyTorch from the same weights and batches."""

import copy
import csv
import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.nn import functional

from bench.ranks import mpirun

KEYS = Path(__file__).resolve().parents[1] / "seal" / "format1"
COUNT, BATCH = 11, 4
RECIPE = f"--batch {BATCH} --lr 0.2 --momentum 0.5 --no-shuffle --epochs 2"
RNG = np.random.default_rng(0)


class Tagger(nn.Module):
    """Its length equals its number of classes, so shapes alone do not say which is which."""

    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(9, 6), nn.Linear(6, 4)

    def forward(self, ids, mask):
        return self.head(self.words(ids) * mask[..., None])


def dense(outputs):
    return lambda: nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, outputs))


def pixels():
    return nn.Sequential(nn.Conv2d(2, 5, 3, padding=1), nn.Tanh(), nn.Conv2d(5, 4, 1))


def normal(*shape):
    return RNG.normal(size=(COUNT, *shape)).astype(np.float32)


def classes(*shape, ignored):
    """The second batch is all ignored."""
    labels = RNG.integers(4, size=(COUNT, *shape))
    labels[RNG.random(labels.shape) < 0.3] = labels[BATCH : 2 * BATCH] = ignored
    labels[0] = labels[-1] = 1
    return labels


ROWS, IMAGES = {"x": normal(3)}, {"x": normal(2, 4, 4)}
TOKENS = {"ids": RNG.integers(9, size=(COUNT, 4)), "mask": RNG.integers(2, size=(COUNT, 4))}
WEIGHTS = torch.tensor([0.5, 2, 1, 3], dtype=torch.float64)
WEIGHED = "--class-weights 0.5,2,1,3"


def cross_entropy(ignored=-100, weights=None, axis=1):
    def judge(output, y):
        output, y = output.movedim(axis, 1), y.long()
        loss = functional.cross_entropy(output, y, weights, ignore_index=ignored)
        return loss, (output.argmax(1) == y)[y != ignored].double().mean()

    return judge


def bce(weights=None):
    def judge(output, y):
        y = y.double().view_as(output)
        loss = functional.binary_cross_entropy_with_logits(output, y, pos_weight=weights)
        return loss, ((output > 0) == (y > 0.5)).double().mean()

    return judge


def mse(output, y):
    y = y.double().view_as(output)
    return functional.mse_loss(output, y), functional.l1_loss(output, y)


CASES = {
    "one value": (dense(1), ROWS, normal(), "--loss mse", mse),
    "several values": (dense(4), ROWS, normal(4), "--loss mse", mse),
    "binary": (dense(1), ROWS, normal() > 0, "--loss bce --class-weights 2", bce(WEIGHTS[1])),
    "soft labels": (dense(4), ROWS, RNG.random((COUNT, 4)), f"--loss bce {WEIGHED}", bce(WEIGHTS)),
    "masks": (
        pixels,
        IMAGES,
        normal(4, 4, 4) > 0,
        f"--loss bce {WEIGHED}",
        bce(WEIGHTS[:, None, None]),
    ),
    "weighted": (dense(4), ROWS, classes(ignored=-100), WEIGHED, cross_entropy(weights=WEIGHTS)),
    "pixels": (
        pixels,
        IMAGES,
        classes(4, 4, ignored=255).astype(np.uint8),
        f"--ignore-index 255 {WEIGHED}",
        cross_entropy(255, WEIGHTS),
    ),
    "tokens": (Tagger, TOKENS, classes(4, ignored=-100), "", cross_entropy(axis=-1)),
}


def tensors(inputs, rows=slice(None)):
    arrays = [torch.from_numpy(array[rows]) for array in inputs.values()]
    return [x.double() if x.is_floating_point() else x for x in arrays]


def train_in_pytorch(net, inputs, y, judge):
    net, figures = copy.deepcopy(net).double(), []
    optimizer = torch.optim.SGD(net.parameters(), lr=0.2, momentum=0.5)
    for start in 2 * list(range(0, COUNT, BATCH)):
        rows = slice(start, start + BATCH)
        loss, metric = judge(net(*tensors(inputs, rows)), torch.from_numpy(y[rows]))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        figures.append([loss.item(), metric.item()])
    output = net(*tensors(inputs)).detach()
    tested = [figure.item() for figure in judge(output, torch.from_numpy(y))]
    return SimpleNamespace(figures=figures, tested=tested, output=output.numpy())


def export(make, inputs, folder):
    torch.manual_seed(0)
    net = make()
    example = tuple(torch.from_numpy(array[:2]) for array in inputs.values())
    axes = {name: {0: "batch"} for name in inputs}
    path = str(folder / "model.onnx")
    torch.onnx.export(net, example, path, input_names=list(inputs), dynamic_axes=axes)
    return net


def prepare(case, folder):
    make, inputs, y, flags, judge = CASES[case]
    np.savez(folder / "data.npz", **inputs, y=y)
    return inputs, flags, train_in_pytorch(export(make, inputs, folder), inputs, y, judge)


def assert_trained(folder, inputs, expected, tolerance=1e-5):
    (output,) = onnxruntime.InferenceSession(str(folder / "out.onnx")).run(None, inputs)
    np.testing.assert_allclose(output, expected.output, atol=tolerance)


def assert_figures(folder, expected, metric="accuracy"):
    rows = list(csv.DictReader((folder / "run.csv").read_text().splitlines()))
    figures = [[float(row["loss"]), float(row[metric])] for row in rows]
    np.testing.assert_allclose(figures, expected.figures, rtol=1e-4, equal_nan=True)
    tested = [float(rows[-1]["test_loss"]), float(rows[-1][f"test_{metric}"])]
    np.testing.assert_allclose(tested, expected.tested, rtol=1e-4)


@pytest.fixture
def fit(darknight, tmp_path):
    def run(flags, data="data.npz", scheme="trusted", expect=0):
        words = f"model.onnx --data {data} -o out.onnx --scheme {scheme} {RECIPE} {flags}"
        return darknight("train", *words.split(), cwd=tmp_path, expect=expect)

    return run


@pytest.mark.parametrize("case", CASES)
def test_a_loss_follows_pytorch(fit, tmp_path, case):
    inputs, flags, expected = prepare(case, tmp_path)
    result = fit(f"{flags} --test data.npz --metrics run.csv --plot run.svg --report run.json")
    metric = "mae" if "mse" in flags else "accuracy"
    assert_trained(tmp_path, inputs, expected)
    assert_figures(tmp_path, expected, metric)
    report = json.loads((tmp_path / "run.json").read_text())
    assert report[f"test_{metric}"] == pytest.approx(expected.tested[1], rel=1e-4)
    assert f"test {metric} " in result.stdout and "nan" not in result.stdout
    plot = ElementTree.tostring(ElementTree.parse(tmp_path / "run.svg").getroot(), "unicode")
    assert ("Mean absolute error" in plot) == (metric == "mae") and "nan" not in plot


def test_ranks_resume_with_the_mean_of_the_whole_batch(fit, bin_dir, tmp_path):
    inputs, flags, expected = prepare("pixels", tmp_path)
    flags += " --test data.npz --metrics run.csv --checkpoint saved --resume"
    fit(f"{flags} --steps 2")
    assert "--class-weights" in fit(f"{flags} --class-weights 1,1,1,1", expect=2).stderr
    words = f"train model.onnx --data data.npz -o out.onnx --scheme trusted {RECIPE} {flags}"
    subprocess.run(
        [*mpirun(2), bin_dir / "darknight", *words.split()],
        cwd=tmp_path,
        env={**os.environ, "XDG_CONFIG_HOME": str(tmp_path)},
        stdin=subprocess.DEVNULL,
        timeout=300,
        check=True,
    )
    assert_trained(tmp_path, inputs, expected)
    assert_figures(tmp_path, expected)


def test_a_mask_is_cropped_and_flipped_with_its_image(fit, tmp_path):
    def perfect():
        net = nn.Conv2d(2, 2, 1, bias=False)
        net.weight.data = torch.eye(2).view(2, 2, 1, 1)
        return net

    export(perfect, IMAGES, tmp_path)
    np.savez(tmp_path / "data.npz", **IMAGES, y=IMAGES["x"].argmax(1))
    assert fit("--lr 0 --random-crop 2 --random-flip").stdout.count("accuracy 100.00%") == 2


def spoil(array, value):
    spoilt = array.astype(np.float64)
    spoilt.reshape(COUNT, -1)[9, -1] = value
    return spoilt


@pytest.mark.parametrize(
    ("case", "change", "words"),
    [
        ("one value", {"y": normal(2)}, "target 'y' has the shape [2] for each sample"),
        ("binary", {"y": spoil(normal() > 0, 2)}, "sample 9: the target 'y' is 2, but --loss bce"),
        ("weighted", {"y": spoil(np.ones(COUNT), 0.5)}, "sample 9: the target 'y' is 0.5"),
        ("weighted", {"y": np.ones((COUNT, 4))}, "the target 'y' is not one-hot"),
        ("pixels", {"y": spoil(np.ones((COUNT, 4, 4)), 4)}, "element 15 of the target 'y' is 4"),
        ("pixels", {"y": np.ones((COUNT, 4))}, "needs class numbers of shape [4, 4]"),
        ("tokens", {"ids": spoil(TOKENS["ids"], 9)}, "sample 9: the input 'ids' gives Gather"),
        ("tokens", {"ids": spoil(TOKENS["ids"], -1)}, "table of 9 entries (-1)"),
        ("tokens", {"mask": spoil(TOKENS["mask"], 0.5)}, "the input 'mask' must hold integers"),
        ("tokens", {"mask": TOKENS["mask"][1:]}, "mask: it has 10 samples, but ids has 11"),
    ],
)
def test_bad_data_is_named_before_the_first_step(fit, tmp_path, case, change, words):
    make, inputs, y, flags, _ = CASES[case]
    export(make, inputs, tmp_path)
    np.savez(tmp_path / "data.npz", **{**inputs, "y": y, **change})
    assert words in fit(f"{flags} --checkpoint-every 1", expect=1).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.npz", "model.onnx"]


def test_labels_that_were_not_shifted_get_a_notice(fit, tmp_path):
    export(Tagger, TOKENS, tmp_path)
    ids = TOKENS["ids"] % 4
    for y, shifted in (np.where(TOKENS["mask"], ids, -100), False), (np.roll(ids, -1, 1), True):
        np.savez(tmp_path / "data.npz", ids=ids, mask=TOKENS["mask"], labels=y)
        assert ("learn to copy" in fit("").stderr) != shifted


def test_a_run_with_no_label_that_counts_fails(fit, tmp_path):
    export(dense(4), ROWS, tmp_path)
    np.savez(tmp_path / "data.npz", **ROWS, y=np.full(COUNT, 3))
    assert "every label was ignored" in fit("--ignore-index 3", expect=1).stderr


@pytest.fixture
def sealed(darknight, fit, tmp_path):
    """Seals a file, trains on it and unseals the model."""

    def run(path, flags, *table_flags, scheme="trusted", expect=0):
        owner = ["--seal-key", KEYS / "owner.key"]
        to = ["--to", KEYS / "trusted.pub", "-o", "data.sealed"]
        darknight("seal", "--data", path, *table_flags, *owner, *to, cwd=tmp_path)
        flags += f" --seal-key {KEYS / 'trusted.key'} -o out.sealed"
        result = fit(flags, "data.sealed", scheme, expect)
        if not expect:
            back = ["--from", KEYS / "trusted.pub", "-o", "out.onnx"]
            darknight("unseal", "out.sealed", *owner, *back, cwd=tmp_path)
        return result

    return run


def test_named_inputs_are_sealed_and_offloaded(sealed, tmp_path):
    inputs, flags, expected = prepare("tokens", tmp_path)
    y = CASES["tokens"][2]
    np.savez(tmp_path / "data.npz", labels=y, mask=inputs["mask"], ids=inputs["ids"], extra=y)
    sealed("data.npz", f"{flags} --offload all", scheme="exact")
    assert_trained(tmp_path, inputs, expected, 5e-3)
    np.savez(tmp_path / "data.npz", **inputs, y=spoil(y, 77))
    message = sealed("data.npz", flags, expect=1).stderr
    assert "a sample: the target 'y' is out of range" in message and "77" not in message


def write_table(path, columns, separator=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerows([list(columns), *zip(*columns.values(), strict=True)])


FEATURES = dict(zip(["age", "dose, mg", "größe"], ROWS["x"].T.tolist(), strict=True))


def predictions(darknight, folder, table):
    result = darknight("infer", "out.onnx", table, "--scheme", "trusted", cwd=folder)
    return [line.split("\t")[1:] for line in result.stdout.splitlines()]


def test_a_table_of_named_classes_trains_a_model_that_reads_it(darknight, fit, tmp_path):
    names, y = np.array(['a "b"', "none", "total", "é"]), np.arange(COUNT) % 4
    expected = train_in_pytorch(export(dense(4), ROWS, tmp_path), ROWS, y, cross_entropy())
    spelt = ['a\u00a0\n"b"', *names[y][1:]]
    write_table(tmp_path / "data.csv", {"Label": spelt, **FEATURES})
    shuffled = {name: FEATURES[name] for name in reversed(FEATURES)}
    write_table(tmp_path / "test.tsv", {**shuffled, "label": COUNT * ["é"]}, "\t")
    result = fit("--test test.tsv --report run.json", "data.csv")
    assert "the target is column 1 (Label), with 4 classes" in result.stderr
    assert_trained(tmp_path, ROWS, expected)
    best = expected.output.argmax(1)
    report = json.loads((tmp_path / "run.json").read_text())
    assert report["test_accuracy"] == pytest.approx(np.mean(best == 3))
    assert [row[0] for row in predictions(darknight, tmp_path, "test.tsv")] == list(names[best])

    write_table(tmp_path / "test.tsv", {**FEATURES, "label": COUNT * ["emu"]})
    assert "class 'emu'" in fit("--test test.tsv", "data.csv", expect=1).stderr
    write_table(tmp_path / "data.csv", {**FEATURES, "kind": [*names[y][:-1], ""]})
    assert "line 12, column 4 (kind): '' is a missing" in fit("", "data.csv", expect=1).stderr


def test_a_sealed_table_trains_a_regression_that_prints_values(darknight, sealed, tmp_path):
    y = normal(2)
    expected = train_in_pytorch(export(dense(2), ROWS, tmp_path), ROWS, y, mse)
    columns = {"id": range(COUNT), "high": y[:, 1], **FEATURES, "low": y[:, 0]}
    write_table(tmp_path / "data.csv", columns, ";")
    sealed("data.csv", "--loss mse", "--target", "low,high")
    rows = np.array(predictions(darknight, tmp_path, "data.csv"))
    assert (rows[:, ::2] == ["low", "high"]).all()
    np.testing.assert_allclose(rows[:, 1::2].astype(float), expected.output, atol=1e-5)


def test_a_lone_value_is_printed_under_its_columns_name(darknight, fit, tmp_path):
    export(dense(1), ROWS, tmp_path)
    write_table(tmp_path / "data.csv", {**FEATURES, "days": np.arange(COUNT) % 3})
    fit("--loss mse", "data.csv")
    assert {row[0] for row in predictions(darknight, tmp_path, "data.csv")} == {"days"}


def test_two_named_classes_train_one_logit(darknight, fit, tmp_path):
    y = normal() > 0
    expected = train_in_pytorch(export(dense(1), ROWS, tmp_path), ROWS, y, bce())
    write_table(tmp_path / "data.csv", {**FEATURES, "ill": np.where(y, "yes", "no")})
    assert "mse needs numbers" in fit("--loss mse", "data.csv", expect=1).stderr
    fit("--loss bce", "data.csv")
    rows = predictions(darknight, tmp_path, "data.csv")
    chances = [float(row[row.index("yes") + 1]) for row in rows]
    np.testing.assert_allclose(chances, 1 / (1 + np.exp(-expected.output[:, 0])), atol=1e-4)
