"""Writes the starting inputs of each fuzz target to FOLDER/TARGET/, beside any found earlier."""

import argparse
import gzip
import hashlib
import io
import itertools
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

ONNX_TEST_MODELS = Path("/usr/share/libonnx-testdata/data")
LARGEST_SEED = 4096


def small_classifier(opset: int) -> bytes:
    """Has a free batch size, a batch norm to fold, a residual and a computed shape."""
    node = helper.make_node
    nodes = [
        node("Conv", ["x", "kernel", "bias"], ["a"], pads=[1, 1, 1, 1], kernel_shape=[3, 3]),
        node("BatchNormalization", ["a", "bias", "bias", "bias", "bias"], ["b"]),
        node("Add", ["b", "x"], ["c"]),
        node("Relu", ["c"], ["d"]),
        node("MaxPool", ["d"], ["e"], kernel_shape=[2, 2], strides=[2, 2]),
        node("Shape", ["e"], ["shape"]),
        node("Gather", ["shape", "first"], ["batch"]),
        node("Concat", ["batch", "rest"], ["flat"], axis=0),
        node("Reshape", ["e", "flat"], ["f"]),
        node("Gemm", ["f", "matrix", "bias"], ["g"], transB=1),
        node("Softmax", ["g"], ["y"]),
    ]
    constants = [
        numpy_helper.from_array(np.ones((2, 2, 3, 3), np.float32), "kernel"),
        numpy_helper.from_array(np.ones((2, 8), np.float32), "matrix"),
        helper.make_tensor("bias", TensorProto.FLOAT, [2], [0.5, 2]),
        helper.make_tensor("first", TensorProto.INT64, [1], [0]),
        helper.make_tensor("rest", TensorProto.INT64, [1], [-1]),
    ]
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", 2, 4, 4])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n", 2])
    graph = helper.make_graph(nodes, "seed", [x], [y], constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)])
    helper.set_model_props(model, {"darknight.labels": "cat\ndog"})
    return bytes(model.SerializeToString())


def with_constant_operands(case: Path) -> bytes:
    """darknight takes one input, so a test case's others become initializers."""
    model = onnx.load(case / "model.onnx")
    for index, operand in list(enumerate(model.graph.input))[1:]:
        stored = case / "test_data_set_0" / f"input_{index}.pb"
        if operand.type.HasField("tensor_type") and stored.exists():
            tensor = onnx.load_tensor(stored)
            tensor.name = operand.name
            model.graph.initializer.append(tensor)
    return bytes(model.SerializeToString())


def onnx_seeds() -> Iterator[bytes]:
    yield from map(small_classifier, (7, 13, 21))
    for model in ONNX_TEST_MODELS.glob("*/*/model.onnx"):
        yield with_constant_operands(model.parent)


def npy_seeds() -> Iterator[bytes]:
    for dtype in ("<f2", "<f4", ">f4", "<f8", "|u1", "|i1", "|b1", ">i2", "<u4", "<i8"):
        array = np.arange(24).reshape(2, 3, 4).astype(dtype)
        for layout, version in ((array, 1), (np.asfortranarray(array), 2), (array[0, 0], 3)):
            file = io.BytesIO()
            np.lib.format.write_array(file, layout, (version, 0))  # type: ignore[no-untyped-call]
            yield file.getvalue()


def label_seeds() -> Iterator[bytes]:
    for text in ("cat\ndog\n", "\ufeffcafé\r\n\r\n猫 🐈\r\nlast"):
        yield from map(text.encode, ("utf-8", "utf-16-le", "utf-16-be"))


def table_seeds() -> Iterator[bytes]:
    """Each starts with the byte that picks the settings."""
    texts = (
        '\ufeffid,a,"b ""c"""\r\n1,0.5,"1,234.5"\r\n\r\n2,-1e3,TRUE\r\n',
        "sep=;\nTitle;;\n;a;b\nx;1.234,5;\u22122\ny;1\u00a0000;3\n",
        "0\t1.5\t2\n1\t3\t4\n2\t5\t6\n",
    )
    for first, text, encoding in itertools.product((0, 2, 37), texts, ("utf-8", "utf-16")):
        yield bytes([first]) + text.encode(encoding)


def dataset_seeds() -> Iterator[bytes]:
    """Each starts with the byte that picks its file name."""
    for archive in (Path(__file__).parents[1] / "data" / "numpy").glob("*.npz"):
        yield b"\0" + archive.read_bytes()
    yield from (b'\0a,b,label\n1,2,"x ""y"""\n3,4.5,z\n', b"\0001;2;0,5\n3;4;1\n")
    yield from (b"\1" + bytes(size) for size in (3073, 3074))
    for name, shape in ((b"\2", (2, 3, 4)), (b"\2", (2, 2, 2, 3)), (b"\3", (2,))):
        idx = bytes([0, 0, 8, len(shape)]) + np.array(shape, ">u4").tobytes()
        idx += np.ones(shape, np.uint8).tobytes()
        yield from (name + idx, name + gzip.compress(idx, mtime=0))


def sealed_seeds() -> Iterator[bytes]:
    """A file's header; then photos, pixels, floats and arrays, as a data set and as inputs."""
    yield b"\0darknight-seal\r\n" + struct.pack("<2I", 1, 1) + bytes(120)
    photo = min((Path(__file__).parents[2] / "demo" / "photos").iterdir()).read_bytes()
    bodies = {1: photo + struct.pack("<2Q", 0, len(photo)), 2: bytes(16), 3: bytes(64)}
    arrays = [struct.pack("<128s9I", name, 1, 8, *[0] * 7) for name in (b"x", b"y")]
    bodies[4] = bytes(64) + struct.pack("<2I", 1, 1) + b"".join(arrays) + b"1-8"
    for first, (form, body) in itertools.product((1, 2, 4, 5, 7), bodies.items()):
        names, labels = (b"bee\0", bytes(4)) if first % 3 == 1 else (b"", b"")
        header = struct.pack("<Q12I", 1, form, 1, len(names), 3, 1, 4, 4, 0, 0, 0, 0, 0)
        yield bytes([first]) + header + names + labels + body


def wire_opening(kind: int, sequence: int, payload_bytes: int) -> bytes:
    return struct.pack("<4sHHIQ", b"DKNW", 1, kind, sequence, payload_bytes)


def wire_worker_seeds() -> Iterator[bytes]:
    """An offer, its weights, a forward call that keeps its inputs, and both kinds of gradient."""
    for shared, numbers, groups in itertools.product((0, 1), range(3), (1, 2)):
        geometry = struct.pack("<16I", numbers, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1, 0, 0, 2, 2, groups)
        weights = bytes(range(16 // groups * (2 if numbers == 1 else 4)))
        digest = hashlib.sha256(geometry + weights).digest()
        stream = bytes([shared])
        steps = [(1, 0, 0), (2, 0, len(weights)), (3, 1, 72), (4, 1, 32), (4, 0, 104), (1, 0, 0)]
        for sequence, (kind, slot, size) in enumerate(steps, 1):
            stream += wire_opening(kind, sequence, size) + struct.pack("<3I", 0, slot, 1)
            stream += geometry + digest + (bytes(range(size)) if kind == 2 or not shared else b"")
        yield stream


def wire_link_seeds() -> Iterator[bytes]:
    """A greeting, a miss, a loaded layer, a result, and then another result or a failure."""
    for shared, last in itertools.product((0, 1), (4, 5)):
        stream = bytes([shared])
        for sequence, (kind, size) in enumerate([(1, 0), (3, 0), (2, 0), (4, 16), (last, 16)]):
            stream += wire_opening(kind, sequence, size) + "café".encode().ljust(364, b"\0")
            stream += b"" if shared else bytes(size)
        yield stream


TARGETS = {
    "wire_worker": wire_worker_seeds,
    "wire_link": wire_link_seeds,
    "dataset": dataset_seeds,
    "sealed": sealed_seeds,
    "onnx": onnx_seeds,
    "npy": npy_seeds,
    "labels": label_seeds,
    "table": table_seeds,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for target, seeds in TARGETS.items():
        (folder / target).mkdir(parents=True, exist_ok=True)
        for seed in seeds():
            if len(seed) <= LARGEST_SEED:
                (folder / target / hashlib.sha1(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main()
