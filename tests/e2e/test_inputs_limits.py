"""Small files that ask for much memory, and names that must stay text."""

import subprocess
import sys
import zipfile

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx_builder import TRUSTED, Net
from PIL import Image

LIMIT = ("--trusted-memory", "24M")
PAST_LIMIT = "more than --trusted-memory allows"
TURNED = Image.Exif()
TURNED[0x0112] = 6


@pytest.mark.parametrize(
    ("name", "side", "options"),
    [
        ("plain.png", 3000, {}),
        ("plain.jpg", 3000, {}),
        ("plain.tif", 3000, {"compression": "packbits"}),
        ("lossless.webp", 2400, {"lossless": True, "method": 0}),
        ("progressive.jpg", 2400, {"progressive": True}),
        ("turned.png", 2400, {"exif": TURNED}),
    ],
)
def test_a_photo_must_fit_the_limit(infer_alone, refusal, mirror, tmp_path, name, side, options):
    model, small = mirror(3, 8, 8), tmp_path / f"small-{name}"
    Image.new("RGB", (side, side)).save(tmp_path / name, **options)
    Image.new("RGB", (2400, 2400)).save(small, method=0)
    infer_alone(model, small, *LIMIT)
    infer_alone(model, tmp_path / name)
    message = refusal(model, tmp_path / name, *LIMIT)
    assert f"{name}: reading it takes" in message and PAST_LIMIT in message


def summing_model(path, width):
    net = Net(["batch", width])
    net.MatMul(net.x, np.ones((width, 2)))
    onnx.save(net.model(), path)
    return path


def test_training_photos_must_fit_too(darknight, tmp_path):
    net = Net(["batch", 3, 2, 2])
    net.MatMul(net.Flatten(net.x), net.weights(12, 2))
    onnx.save(net.model(), tmp_path / "model.onnx")
    for name in "ab":
        (tmp_path / "data" / name).mkdir(parents=True)
        Image.new("1", (3000, 3000)).save(tmp_path / "data" / name / "photo.png")
    flags = ["--data", "data", "-o", "out.onnx", *LIMIT, *TRUSTED]
    assert PAST_LIMIT in darknight("train", "model.onnx", *flags, cwd=tmp_path, expect=1).stderr


def test_an_archive_must_fit_the_limit(refusal, darknight, tmp_path):
    model = summing_model(tmp_path / "model.onnx", 1000)
    np.savez(tmp_path / "x.npz", x=np.ones((7000, 1000), "f4"), y=np.arange(7000) % 2)
    assert f"x.npz: x: reading it takes 27 MiB, {PAST_LIMIT}" in refusal(
        model, tmp_path / "x.npz", *LIMIT
    )
    flags = ["--data", "x.npz", "-o", "out.onnx", "--steps", 1, *LIMIT, *TRUSTED]
    assert "27 MiB are held in memory" in darknight("train", model, *flags, cwd=tmp_path).stderr


def test_an_archive_of_millions_of_empty_rows_is_refused(refusal, darknight, tmp_path):
    model = summing_model(tmp_path / "model.onnx", 1)
    np.savez_compressed(tmp_path / "x.npz", x=np.zeros((9_000_000, 1), "f4"))
    assert "claim to unpack" in refusal(model, tmp_path / "x.npz")
    # Small arrays, but each row costs training another 12 bytes.
    rows = np.zeros((3_000_000, 1), "u1")
    np.savez_compressed(tmp_path / "x.npz", x=rows, y=rows)
    flags = ["--data", "x.npz", "-o", "out.onnx", "--steps", 1, *TRUSTED]
    assert "claim to unpack" in darknight("train", model, *flags, cwd=tmp_path, expect=1).stderr


def peak_bytes(*command):
    """Measured from a small parent, since a child starts with its parent's peak."""
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return 1024 * int(subprocess.check_output([sys.executable, "-c", code, *command]).split()[-1])


@pytest.mark.parametrize("order", "CF")
def test_an_archive_is_held_once(bin_dir, tmp_path, order):
    model, data = summing_model(tmp_path / "model.onnx", 1000), tmp_path / "x.npz"
    commands = [
        ["infer", model, data, "-o", tmp_path / "y.npy"],
        ["train", model, "--data", data, "-o", tmp_path / "out.onnx", "--steps", "1"],
    ]
    peaks = []
    for rows in (500, 8500):
        np.savez(data, x=np.ones((rows, 1000), "f8", order), y=np.arange(rows) % 2)
        peaks.append([peak_bytes(bin_dir / "darknight", *words, *TRUSTED) for words in commands])
    growth = np.diff(peaks, axis=0) / 64e6
    assert 0.5 < growth.min() and growth.max() < 1.45, growth


def test_names_are_no_formulas_and_do_not_reorder(darknight, mirror, tmp_path):
    labels = ["=1+1", "+A1", "-2+3", "@SUM(A1)", '"=1"', "-1", "a\u200f\u202e\u061c\x1bb", "a=b"]
    (tmp_path / "labels").write_text("\n".join(labels), encoding="utf-8")
    for name, save in (("=x.npy", np.save), ("@x.npz", np.savez)):
        save(tmp_path / name, np.eye(8))
        result = darknight("infer", mirror(8), name, "--labels", "labels", *TRUSTED, cwd=tmp_path)
        rows = [line.split("\t") for line in result.stdout.splitlines()]
        assert [row[0] for row in rows] == [f"./{name}[{i}]" for i in range(8)]
        assert [row[1] for row in rows] == [f"'{text}" for text in labels[:5]] + [
            "-1",
            "a????b",
            "a=b",
        ]


def test_no_member_leads_out_of_its_archive(darknight, tmp_path):
    saved = {
        "../x": ".._x_2",
        ".._x": ".._x",
        "/tmp/x": "_tmp_x",
        "a/../../x": "a_.._.._x",
        "..\\y": ".._y",
        "\x1b[2J": "?[2J",
        "dense/bias:0": "dense/bias:0",
    }

    def port(name):
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, [1])

    chain = ["../in", *saved]
    nodes = [helper.make_node("Add", [a, "../in"], [b]) for a, b in zip(chain, saved, strict=False)]
    graph = helper.make_graph(nodes, "names", [port("../in")], [port(name) for name in saved])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)]), tmp_path / "m")
    work = tmp_path / "work"
    work.mkdir()
    np.savez(work / "in.npz", **{"../in": np.ones(1), "../other": np.ones(1)})
    result = darknight("infer", "../m", "in.npz", "-o", "out.npz", *TRUSTED, cwd=work)
    assert "the output '../x' is saved as '.._x_2'" in result.stderr
    with zipfile.ZipFile(work / "out.npz") as archive:
        assert archive.namelist() == [f"{name}.npy" for name in saved.values()]
    assert [array[0] for array in np.load(work / "out.npz").values()] == list(range(2, 9))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m", "work"]
