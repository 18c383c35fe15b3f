"""darknight audit: its verdicts, its drills and its page."""

import base64
import io
import json
import shutil
import stat
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from PIL import Image

from bench.workers import loopback_cluster

DEMO = Path(__file__).resolve().parents[2] / "demo"
ONE_GPU = ["--scheme", "gaussian", "--workers", 1, "-k", 4, "--accept-leak"]
LATTICE = ["--scheme", "lattice", "--cache", "none"]
ALL_CAUGHT = {"change": "caught", "weights": "caught", "replay": "caught"}
SIDE = 48


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert set(attributes) <= {
            *("lang", "charset", "name", "content", "http-equiv"),
            *("id", "class", "alt", "src"),
        }
        if "src" in attributes:
            kind, _, data = attributes["src"].partition(",")
            assert kind == "data:image/png;base64"
            picture = Image.open(io.BytesIO(base64.b64decode(data, validate=True)))
            self.pictures.append((attributes["alt"], np.asarray(picture)))

    def handle_data(self, data):
        self.text += data

    def drawn(self, description):
        return [pixels for alt, pixels in self.pictures if description in alt]


def save_model(path, sample, steps):
    """A chain of (operator, weight shape or None, name)."""
    random = np.random.default_rng(0)
    nodes, weights = [], []
    for i, (operator, shape, name) in enumerate(steps):
        inputs = [f"v{i}"]
        if shape:
            inputs.append(f"w{i}")
            weights.append(numpy_helper.from_array(random.normal(size=shape).astype("f"), f"w{i}"))
        nodes.append(helper.make_node(operator, inputs, [f"v{i + 1}"], name=name))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("v0", ["N", *sample]), (f"v{len(steps)}", None))
    ]
    graph = helper.make_graph(nodes, "chain", *ends, weights)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)]), path)
    return path


def rectangles(count):
    random = np.random.default_rng(1)
    images = np.zeros((count, 3, SIDE, SIDE), "f")
    for image in images:
        for top, left in random.integers(-8, SIDE, (60, 2)):
            image[:, max(top, 0) : top + 16, max(left, 0) : left + 16] = random.random((3, 1, 1))
    return images


@pytest.fixture
def convnet(tmp_path):
    steps = [("Conv", (8, 3, 3, 3), "first"), ("Relu", None, ""), ("Conv", (4, 8, 3, 3), "second")]
    return save_model(tmp_path / "convnet.onnx", (3, SIDE, SIDE), steps)


@pytest.fixture
def audit(darknight, tmp_path):
    def run(model, inputs, *options, expect=0, offload="all"):
        if isinstance(inputs, np.ndarray):
            np.save(tmp_path / "x.npy", inputs)
            inputs = tmp_path / "x.npy"
        elif isinstance(inputs, dict):
            np.savez(tmp_path / "data.npz", **inputs)
            inputs = f"--data={tmp_path / 'data.npz'}"
        page, report = tmp_path / "page.html", tmp_path / "report.json"
        files = ["-o", page, "--report", report]
        done = darknight(
            "audit", model, inputs, "--offload", offload, *options, *files, expect=expect
        )
        assert stat.S_IMODE(page.stat().st_mode) == 0o600
        figures = json.loads(report.read_text(encoding="utf-8"))["audit"]
        assert figures["leaks"] == (expect == 4)
        return SimpleNamespace(**figures, page=Page(page), stdout=done.stdout)

    return run


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize(
    "options",
    [ONE_GPU, ["--workers", 1, "-k", 4, "--accept-leak"], ["--scheme", "open", "--accept-leak"]],
)
def test_leaky_settings_give_the_images_back(audit, convnet, options):
    images = rectangles(4)
    found = audit(convnet, images, *options, expect=4)
    assert min(found.correlations) > 0.99
    assert "4 of 4 inputs matched above chance" in found.stdout
    for image, guess in zip(images, found.page.drawn("reconstruction"), strict=True):
        assert correlation(image.transpose(1, 2, 0), guess) > 0.99


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--scheme", "slalom"],
        ["--scheme", "gaussian"],
        ["-k", 2, "--collusion", 2],
        LATTICE,
        [*LATTICE, "--isolate", "--workers", 2],
    ],
)
def test_private_settings_give_nothing_and_catch_every_lie(audit, convnet, options):
    images = rectangles(5)
    images[1] = images[0]
    images[2] = 0.5
    images[3] = np.linspace(0, 1, SIDE)
    found = audit(convnet, images, *options)
    assert found.correlations.pop(2) is None
    assert 0 < max(found.correlations) < found.chance < 0.11
    assert found.uniformity == [{"layer": name, "passed": True} for name in ("first", "second")]
    assert found.drills == ALL_CAUGHT
    assert ("nats of an element" in found.stdout) == ("gaussian" in options)
    assert ("Can workers solve" in found.page.text) == ("lattice" in options)
    if "lattice" in options:
        assert found.solve["right"] <= found.solve["chance"] < found.solve["guessed"]
        assert "keep the raw outputs from the workers" in found.stdout
        assert ("read that sample" in found.stdout) == ("--isolate" in options)


@pytest.mark.parametrize("scheme", ["exact", "gaussian"])
def test_swapped_weights_pass_redundancy(audit, convnet, scheme):
    found = audit(convnet, rectangles(2), "--scheme", scheme, "-k", 2, "--verify", "redundancy")
    assert found.drills == {**ALL_CAUGHT, "weights": "missed"}
    assert "The output was wrong" in found.page.text


def test_without_a_check_every_lie_strikes(audit, convnet):
    found = audit(convnet, rectangles(1), "-k", 1, "--verify", "none")
    assert set(found.drills.values()) == {"missed"}


def test_drills_under_lattice_strike_results_and_not_tables(audit, convnet):
    found = audit(convnet, rectangles(1), *LATTICE, "--verify", "none")
    assert set(found.drills.values()) == {"missed"}


def test_lattice_on_more_rows_than_a_virtual_batch_holds(audit, tmp_path):
    """The first layer's secret masks too few elements, so the solve moves on to the second."""
    steps = [("MatMul", (1, 64), "narrow"), ("MatMul", (64, 2), "wide"), ("MatMul", (2, 2), "last")]
    model = save_model(tmp_path / "rows.onnx", (150, 1), steps)
    rows = np.random.default_rng(2).normal(size=(2, 150, 1)).astype("f")
    found = audit(model, rows, *LATTICE, "--keep", "last")
    assert len(found.correlations) == 256 and found.drills == ALL_CAUGHT
    assert "(at wide)" in found.stdout and "last layer stayed" in found.stdout


def test_every_input_is_attacked_when_a_layer_takes_one_at_a_time(audit, tmp_path):
    model = save_model(tmp_path / "large.onnx", (1, 256, 256), [("Conv", (16, 1, 3, 3), "large")])
    images = np.random.default_rng(2).normal(size=(3, 1, 256, 256)).astype("f")
    found = audit(model, images, *LATTICE, "--drill", "change:3")
    assert len(found.correlations) == 3 and max(found.correlations) < found.chance
    assert "lost or wrong 1 time" in found.stdout


def test_a_solve_with_too_few_elements_is_inconclusive(audit, tmp_path):
    model = save_model(tmp_path / "dense.onnx", (64,), [("MatMul", (64, 3), "dense")])
    found = audit(model, np.ones((2, 64), "f"), *LATTICE)
    assert found.solve["guessed"] == 0 and "no secret masked enough" in found.stdout


def test_a_matrix_that_goes_in_parts_is_tested_in_each(audit, tmp_path):
    model = save_model(tmp_path / "dense.onnx", (2048,), [("MatMul", (2048, 1600), "dense")])
    inputs = np.random.default_rng(2).normal(size=(1, 2048)).astype("f")
    found = audit(model, inputs, "-k", 1, "--trusted-memory", "128M")
    assert found.uniformity == [{"layer": "dense", "passed": True}] * 2


def test_a_leaky_setting_must_be_accepted(darknight, convnet, tmp_path):
    np.save(tmp_path / "x.npy", rectangles(1))
    refused = darknight("audit", convnet, "x.npy", *ONE_GPU[:-1], expect=4, cwd=tmp_path)
    assert "--accept-leak" in refused.stderr
    assert not (tmp_path / "audit.html").exists()


def test_remote_workers_are_audited_and_drills_stay_local(audit, convnet, bin_dir, tmp_path):
    with loopback_cluster(bin_dir, tmp_path, 2) as cluster:
        found = audit(convnet, rectangles(2), *cluster.flags())
    assert max(found.correlations) < found.chance
    assert found.drills == ALL_CAUGHT
    assert "worker 1 (127.0.0.1:" in found.page.text


def test_tiny_vectors_are_inconclusive(audit, tmp_path):
    model = save_model(tmp_path / "dense.onnx", (2,), [("MatMul", (2, 3), "dense")])
    found = audit(model, np.array([[1, 2], [3, -1]], "f"), "-k", 1)
    assert "inconclusive" in found.stdout
    assert found.drills == ALL_CAUGHT


def test_a_later_first_layer_is_not_called_the_input(audit, tmp_path):
    steps = [("Tanh", None, ""), ("MatMul", (64, 8), "rows")]
    model = save_model(tmp_path / "rows.onnx", (3, 64), steps)
    found = audit(model, np.random.default_rng(2).normal(size=(9, 3, 64)).astype("f"), "-k", 2)
    assert (found.layer, found.layer_takes_input) == ("rows", False)
    assert len(found.correlations) == 8 * 3
    assert "the first 8 of 9 inputs" in found.stdout
    assert "no share of the inputs themselves" in found.page.text


def test_nothing_offloaded_is_said(audit, tmp_path):
    model = save_model(tmp_path / "dense.onnx", (2,), [("MatMul", (2, 3), "dense")])
    found = audit(model, np.ones((1, 2), "f"), offload="auto")
    assert found.stdout.startswith("Nothing was offloaded")
    assert (found.layer, found.correlations, found.drills) == (None, [], {})


def test_the_page_is_private_and_keeps_names_as_text(audit, tmp_path):
    name = "<script>\"é'&amp;"
    photo = shutil.copy(DEMO / "photos" / "bag-1.png", tmp_path / f"{name}.png")
    model = save_model(tmp_path / f"{name}.onnx", (3, 28, 28), [("Conv", (4, 3, 3, 3), name)])
    (tmp_path / "page.html").write_text("old", encoding="utf-8")
    (tmp_path / "page.html").chmod(0o644)
    page = audit(model, photo, "-k", 1, "--resize", 28, "--mean", 0, "--std", 1).page
    assert "script" not in page.tags
    assert f"{name}.png" in page.text
    assert f"{name}.onnx" in page.text
    assert f"sent for {name}" in page.text
    assert len(page.drawn("a share")) == 2
    assert correlation(page.drawn(name)[0], np.asarray(Image.open(photo).convert("RGB"))) > 0.999


def test_control_characters_never_reach_the_page(audit, tmp_path):
    name = "a\x1b[2J\u202e\u200fb"
    photo = shutil.copy(DEMO / "photos" / "bag-1.png", tmp_path / f"{name}.png")
    model = save_model(tmp_path / f"{name}.onnx", (3, 28, 28), [("Conv", (4, 3, 3, 3), name)])
    page = audit(model, photo, "-k", 1, "--resize", 28).page
    assert "a?[2J??b.onnx" in page.text
    assert not set("\x1b\u202e\u200f") & set((tmp_path / "page.html").read_text(encoding="utf-8"))


def test_the_page_may_not_replace_an_input(darknight, convnet, tmp_path):
    np.save(tmp_path / "x.npy", rectangles(1))
    darknight("audit", convnet, tmp_path / "x.npy", "-o", tmp_path / "x.npy", expect=2)
    assert np.array_equal(np.load(tmp_path / "x.npy"), rectangles(1))


CLASSES = 10
PRODUCTS = [
    ("first", "forward"),
    ("first", "weight gradient"),
    ("head", "forward"),
    ("head", "input gradient"),
    ("head", "weight gradient"),
]


@pytest.fixture
def classifier(tmp_path):
    steps = [
        ("Conv", (4, 3, 3, 3), "first"),
        ("Relu", None, ""),
        ("GlobalAveragePool", None, ""),
        ("Flatten", None, ""),
        ("MatMul", (4, CLASSES), "head"),
    ]
    return save_model(tmp_path / "classifier.onnx", (3, 16, 16), steps)


def labelled(count=64):
    labels = np.random.default_rng(3).integers(0, CLASSES, count)
    return {"x": rectangles(count)[:, :, 8:40:2, 8:40:2], "y": labels}


@pytest.mark.parametrize("weights", ["hidden", "public"])
def test_a_step_under_exact_shows_no_labels(audit, classifier, tmp_path, weights):
    before = classifier.read_bytes()
    found = audit(classifier, labelled(), "--weights", weights)
    assert found.labels["right"] <= found.labels["chance"] < found.labels["guessed"] == 64
    assert max(found.correlations) < found.chance
    assert [(row["layer"], row["product"]) for row in found.uniformity if row["passed"]] == PRODUCTS
    assert found.drills == {**ALL_CAUGHT, "gradient": "caught"}
    assert ("summed gradient" in found.stdout) == (weights == "public")
    domains, shares, k = (3, 3, 1) if weights == "hidden" else (6, 5, 4)
    assert len(found.received) == domains
    inputs, outputs = 3 * 16 * 16 + 4, 4 * 14 * 14 + CLASSES
    totals = [
        sum(row[product] for row in found.received) * k // 64
        for product in ("forward", "input_gradient", "weight_gradient")
    ]
    assert totals == [shares * inputs, shares * CLASSES, domains * (inputs + outputs)]
    assert classifier.read_bytes() == before
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"classifier.onnx", "data.npz", "page.html", "report.json"}


@pytest.mark.parametrize(
    "options",
    [
        ["--scheme", "gaussian", "-k", 2],
        ["--scheme", "open"],
        ["--scheme", "open", "--freeze", "first"],
        ["--weights", "public", "--workers", 1, "-k", 2],
    ],
)
def test_a_leaky_step_gives_every_label(audit, classifier, options):
    found = audit(classifier, labelled(70), "--fresh", "--accept-leak", *options, expect=4)
    assert found.labels["chance"] < found.labels["right"] == 64
    assert "64 of 64 guessed" in found.stdout
    assert "64 of 64 are right" in found.page.text


@pytest.mark.parametrize("setting", [["--freeze", "first"], ["--weights", "public"]])
def test_a_step_on_one_worker_shows_only_masked_shares(audit, classifier, setting):
    found = audit(classifier, labelled(16), "--workers", 1, *setting)
    public = "public" in setting
    assert max(found.correlations) < found.chance
    assert [row["passed"] for row in found.uniformity] == [True] * (3 if public else 1)
    assert found.received[0]["weight_gradient"] == 0
    assert ("summed gradient" in found.stdout) == public
    assert "a secret solved from" in found.stdout
    assert "missed" not in found.drills.values()
    assert found.drills["change"] == found.drills["weights"] == "caught"


def test_labels_stay_in_step_across_tasks_and_retries(audit, classifier):
    lies = [f"--drill=0={lie}" for lie in ("change:5", "gradient:1")]
    options = ["--scheme", "open", "--accept-leak", "--fresh", "--batch", 300, *lies]
    found = audit(classifier, labelled(300), *options, expect=4)
    assert found.labels["right"] == 300
    assert "lost or wrong 2 times" in found.stdout


def test_a_small_unchecked_step_is_inconclusive_and_misses_lies(audit, classifier):
    found = audit(classifier, labelled(4), "--verify", "none", "--freeze", "first")
    assert "raise --batch" in found.stdout
    assert found.drills["weights"] == "missed"
    assert found.drills["gradient"] != "caught"


def test_a_step_refuses_what_does_not_fit(darknight, classifier, tmp_path):
    np.savez(tmp_path / "data.npz", **labelled(2))
    for words, status, text in [
        (["--data", "data.npz", "--scheme", "gaussian"], 4, "labels"),
        (["--data", "data.npz", "-o", "data.npz"], 2, "read by this run"),
        (["--data", "data.npz", "data.npz"], 2, "either"),
        (["data.npz", "--batch", 2], 2, "needs --data"),
        ([], 2, "too few"),
    ]:
        assert text in darknight("audit", classifier, *words, expect=status, cwd=tmp_path).stderr
    assert not (tmp_path / "audit.html").exists()
