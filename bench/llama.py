"""Llama decoders with seeded random weights, in the operators of ONNX Runtime's own exports."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

POSITIONS = 4096
BLOCK = 32  # of 4-bit weights, with one scale
MICROSOFT = "com.microsoft"


@dataclass(frozen=True)
class Llama:
    width: int
    hidden: int
    heads: int
    kv_heads: int
    layers: int
    vocabulary: int

    @property
    def head_size(self) -> int:
        return self.width // self.heads

    @property
    def layer_weights(self) -> int:
        return self.width * (2 * self.width + 2 * self.kv_heads * self.head_size + 3 * self.hidden)

    @property
    def vocabulary_share(self) -> float:
        """Of the weights that one token is multiplied by."""
        projection = self.width * self.vocabulary
        return projection / (projection + self.layers * self.layer_weights)

    def empty_cache(self) -> dict[str, NDArray[np.float32]]:
        empty = np.zeros((1, self.kv_heads, 0, self.head_size), np.float32)
        return {f"past.{i}.{part}": empty for i in range(self.layers) for part in ("key", "value")}


class _Builder:
    def __init__(self, shape: Llama, four_bits: bool, data: BinaryIO) -> None:
        self.shape, self.four_bits, self.data = shape, four_bits, data
        self.random = np.random.default_rng(0)
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def constant(self, array: NDArray[Any]) -> str:
        name = f"constant{len(self.constants)}"
        if array.nbytes < 4096:
            self.constants.append(numpy_helper.from_array(array, name))
            return name
        kind = helper.np_dtype_to_tensor_dtype(array.dtype)
        tensor = TensorProto(name=name, data_type=kind, dims=array.shape)
        tensor.data_location = TensorProto.EXTERNAL
        self.data.write(bytes(-self.data.tell() % 4096))
        place = {"location": "weights", "offset": self.data.tell(), "length": array.nbytes}
        for key, value in place.items():
            tensor.external_data.add(key=key, value=str(value))
        self.data.write(array.data)
        self.constants.append(tensor)
        return name

    def node(self, kind: str, name: str, *inputs: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def uniform(self, deviation: float, *shape: int) -> str:
        values = self.random.random(shape, np.float32)
        values -= 0.5
        values *= deviation * 12**0.5
        return self.constant(values)

    def product(self, name: str, x: str, inputs: int, outputs: int) -> str:
        if not self.four_bits:
            return self.node("MatMul", name, x, self.uniform(inputs**-0.5, inputs, outputs))
        blocks = inputs // BLOCK
        packed = self.random.integers(256, size=(outputs, blocks, BLOCK // 2), dtype=np.uint8)
        operands = x, self.constant(packed), self.uniform(inputs**-0.5 / 4.6, outputs, blocks)
        sizes = {"K": inputs, "N": outputs, "bits": 4, "block_size": BLOCK}
        # Level 4 rounds the inputs to 8 bits, and is the fastest.
        return self.node(
            "MatMulNBits", name, *operands, domain=MICROSOFT, accuracy_level=4, **sizes
        )

    def norm(self, name: str, x: str) -> str:
        scale = self.constant(self.random.uniform(0.8, 1.2, self.shape.width).astype(np.float32))
        return self.node("SimplifiedLayerNormalization", name, x, scale, axis=-1, epsilon=1e-5)

    def layer(self, i: int, x: str, positions: list[str]) -> str:
        s = self.shape
        normed, narrow = self.norm(f"{i}.norm", x), s.kv_heads * s.head_size
        widths = {"q": s.width, "k": narrow, "v": narrow}
        qkv = [self.product(f"{i}.{name}", normed, s.width, n) for name, n in widths.items()]
        attention = helper.make_node(
            "GroupQueryAttention",
            [*qkv, f"past.{i}.key", f"past.{i}.value", *positions],
            [f"{i}.attention", f"present.{i}.key", f"present.{i}.value"],
            domain=MICROSOFT,
            num_heads=s.heads,
            kv_num_heads=s.kv_heads,
            do_rotary=1,
        )
        self.nodes.append(attention)
        mixed = self.product(f"{i}.o", attention.output[0], s.width, s.width)
        x = self.node("Add", f"{i}.middle", x, mixed)
        normed = self.norm(f"{i}.second_norm", x)
        gate, up = (self.product(f"{i}.{n}", normed, s.width, s.hidden) for n in ("gate", "up"))
        gate = self.node("Mul", f"{i}.silu", gate, self.node("Sigmoid", f"{i}.sigmoid", gate))
        gated = self.node("Mul", f"{i}.gated", gate, up)
        return self.node("Add", f"{i}.end", x, self.product(f"{i}.down", gated, s.hidden, s.width))

    def positions(self) -> list[str]:
        """What attention takes after the cache: the lengths, and the rotations."""
        one = self.constant(np.array([1]))
        count = self.node("ReduceSum", "count", "attention_mask", one, keepdims=0)
        lengths = self.node("Shape", "lengths", "attention_mask")
        total = self.node("Gather", "total", lengths, self.constant(np.array(1)))
        size = self.shape.head_size
        angles = np.outer(np.arange(POSITIONS), 500000.0 ** (-np.arange(0, size, 2) / size))
        return [
            self.node("Cast", "last32", self.node("Sub", "last", count, one), to=TensorProto.INT32),
            self.node("Cast", "total32", total, to=TensorProto.INT32),
            *(self.constant(turn(angles).astype(np.float32)) for turn in (np.cos, np.sin)),
        ]

    def model(self) -> onnx.ModelProto:
        s, positions = self.shape, self.positions()
        x = self.node("Gather", "embedded", self.uniform(1, s.vocabulary, s.width), "input_ids")
        for i in range(s.layers):
            x = self.layer(i, x, positions)
        x = self.node("Gather", "final", x, self.constant(np.array([-1])), axis=1)
        self.product("logits", self.norm("final_norm", x), s.width, s.vocabulary)
        port = helper.make_tensor_value_info
        inputs = [
            port("input_ids", TensorProto.INT64, ["batch", "length"]),
            port("attention_mask", TensorProto.INT64, ["batch", "total"]),
        ]
        outputs = [port("logits", TensorProto.FLOAT, ["batch", 1, s.vocabulary])]
        for past in s.empty_cache():
            inputs.append(port(past, TensorProto.FLOAT, ["batch", s.kv_heads, "past", s.head_size]))
            present = past.replace("past", "present")
            outputs.append(
                port(present, TensorProto.FLOAT, ["batch", s.kv_heads, "total", s.head_size])
            )
        graph = helper.make_graph(self.nodes, "llama", inputs, outputs, self.constants)
        opsets = [helper.make_opsetid("", 21), helper.make_opsetid(MICROSOFT, 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def build(shape: Llama, folder: Path, four_bits: bool = False) -> Path:
    """Writes the model under `folder`, unless it is there. It gives the last position's logits."""
    name = "-".join(["llama", *map(str, vars(shape).values()), "q4" if four_bits else "f32"])
    path = folder / name / "model.onnx"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            with Path(draft, "weights").open("wb") as data:
                onnx.save(_Builder(shape, four_bits, data).model(), Path(draft, path.name))
            for file in ("weights", path.name):
                Path(draft, file).replace(path.with_name(file))
    return path
