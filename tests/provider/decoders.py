"""One-layer decoders with a key-value cache, in the forms that exporters write."""

import numpy as np
from onnx import TensorProto, helper

from tests.e2e.onnx_builder import Net

WIDTH, HIDDEN, WORDS, HEADS = 128, 192, 160, 2
SHAPES = {
    **dict.fromkeys(["query", "key", "value", "out"], (WIDTH, WIDTH)),
    **dict.fromkeys(["gate", "up"], (WIDTH, HIDDEN)),
    "down": (HIDDEN, WIDTH),
}
WEIGHTS = sum(rows * columns for rows, columns in SHAPES.values()) + WIDTH * WORDS
MICROSOFT = {"domain": "com.microsoft"}
PAST = ["past_key_values.0.key", "past_key_values.0.value"]
OUTPUTS = ["logits", "present.0.key", "present.0.value"]


def pack(fields, bits):
    """Along the last axis, with the first field of a byte in its low bits."""
    together = 8 // bits
    fields = np.pad(fields, [(0, 0)] * (fields.ndim - 1) + [(0, -fields.shape[-1] % together)])
    grouped = fields.reshape(*fields.shape[:-1], -1, together)
    return (grouped << bits * np.arange(together)).sum(axis=-1).astype(np.uint8)


def quantised_product(net, x, shape, real=np.float32, bits=4, block=32, zeros=None, bias=False):
    """A MatMulNBits of random weights. `zeros` is None, "packed" or "real"."""
    (inputs, outputs), random = shape, net.random
    blocks = (outputs, -(-inputs // block))
    points = random.integers(2**bits // 4, 3 * 2**bits // 4 + 1, blocks)
    operands = [
        pack(random.integers(0, 2**bits, (*blocks, block)), bits),
        (net.positive(*blocks) * 3 / 2**bits / np.sqrt(inputs)).astype(real),
        {None: "", "packed": pack(points, bits), "real": (points + 0.25).astype(real)}[zeros],
        "",
        net.weights(outputs).astype(real) if bias else "",
    ]
    return net.MatMulNBits(
        x, *operands, K=inputs, N=outputs, bits=bits, block_size=block, **MICROSOFT
    )


class Decoder:
    """`head` is "Transpose" or "Gemm", for the two ways to tie it to the embeddings. With `fused`,
    it has ONNX Runtime's own operators for attention and norms, and its weights are 4 bits."""

    def __init__(self, real=np.float32, head="Transpose", fused=False):
        self.net = net = Net(None, opset=17)
        self.real, self.head, self.fused = real, head, fused
        self.element = helper.np_dtype_to_tensor_dtype(np.dtype(real))
        self.embeddings = self.constant(net.weights(WORDS, WIDTH))
        self.matrices = {
            name: self.constant(net.weights(columns, rows).T)
            for name, (rows, columns) in ({} if fused else SHAPES).items()
        }
        self.gain = self.constant(net.positive(WIDTH))

    def constant(self, array):
        return self.net.name(np.asarray(array).astype(self.real))

    def project(self, x, name):
        if self.fused:
            result = quantised_product(self.net, x, SHAPES[name], self.real)
        else:
            result = self.net.MatMul(x, self.matrices[name])
        self.net.nodes[-1].name = f"{name}{len(self.net.nodes)}"
        return result

    def add_and_normalise(self, x, change):
        net = self.net
        if self.fused:
            made = net.SkipSimplifiedLayerNormalization(
                x, change, self.gain, outputs=4, **MICROSOFT
            )
            net.nodes[-1].output[1:3] = ["", ""]
            return made[3], made[0]
        x = net.Add(x, change)
        wide = net.Cast(x, to=TensorProto.FLOAT)
        size = net.Sqrt(net.Add(net.ReduceMean(net.Pow(wide, 2.0), axes=[-1]), 1e-6))
        return x, net.Mul(net.Cast(net.Div(wide, size), to=self.element), self.gain)

    def attend(self, x, cached):
        net = self.net
        queries, keys, values = (self.project(x, name) for name in ["query", "key", "value"])
        if self.fused:
            return self.attend_fused(queries, keys, values)
        if cached:
            keys, values = net.Concat(PAST[0], keys, axis=1), net.Concat(PAST[1], values, axis=1)
        scores = net.MatMul(queries, net.Transpose(keys, perm=[0, 2, 1]))
        return net.MatMul(net.Softmax(net.Mul(scores, self.constant(0.1))), values), keys, values

    def attend_fused(self, queries, keys, values):
        net = self.net
        angles = np.outer(np.arange(64), 0.7 ** np.arange(WIDTH // HEADS // 2))
        turns = [self.constant(np.cos(angles)), self.constant(np.sin(angles))]
        queries, keys = (
            net.RotaryEmbedding(x, "position_ids", *turns, **MICROSOFT) for x in (queries, keys)
        )
        # Both lengths come of the values of an input.
        last = net.Cast(net.ReduceMax("position_ids", axes=[1], keepdims=0), to=TensorProto.INT32)
        total = net.Add(net.ReduceMax(last, keepdims=0), np.int32(1))
        heads = {"num_heads": HEADS, "kv_num_heads": HEADS}
        return net.GroupQueryAttention(
            queries, keys, values, *PAST, last, total, outputs=3, **heads, **MICROSOFT
        )

    def logits(self, x):
        net = self.net
        if self.head == "Transpose":
            made = net.MatMul(x, net.Transpose(self.embeddings))
        else:
            made = net.Gemm(net.Flatten(x, axis=2), self.embeddings, transB=1)
        net.nodes[-1].name = f"head{len(net.nodes)}"
        return made

    def forward(self, cached=True):
        net = self.net
        x = net.Gather(self.embeddings, "input_ids")
        x, normal = self.add_and_normalise(x, x)
        mixed, keys, values = self.attend(normal, cached)
        x, normal = self.add_and_normalise(x, self.project(mixed, "out"))
        gate, up = self.project(normal, "gate"), self.project(normal, "up")
        hidden = net.Mul(net.Mul(gate, net.Sigmoid(gate)), up)
        _, normal = self.add_and_normalise(x, self.project(hidden, "down"))
        return self.logits(normal), keys, values

    def values(self, names):
        return [helper.make_tensor_value_info(name, self.element, None) for name in names]

    def merged(self, condition):
        """Both forms under an If, as Optimum merges them."""
        net, branches = self.net, {}
        for name, cached in [("then_branch", True), ("else_branch", False)]:
            first = len(net.nodes)
            outputs = self.values(self.forward(cached))
            branches[name] = helper.make_graph(net.nodes[first:], name, [], outputs)
        first = len(net.nodes)
        outputs = net.If(condition(net), outputs=3, **branches)
        return self.model(outputs, first)

    def model(self, outputs=None, first_node=0):
        net, declare = self.net, helper.make_tensor_value_info
        for made, name in zip(outputs or self.forward(), OUTPUTS, strict=True):
            net.nodes.append(helper.make_node("Identity", [made], [name]))
        nodes = net.nodes[first_node:]
        cache = ["n", HEADS, "past", WIDTH // HEADS] if self.fused else ["n", "past", WIDTH]
        inputs = [
            declare("input_ids", TensorProto.INT64, ["n", "length"]),
            declare("position_ids", TensorProto.INT64, ["n", "length"]),
            declare("use_cache_branch", TensorProto.BOOL, [1]),
            declare("flag", TensorProto.BOOL, [1]),
            *(declare(name, self.element, cache) for name in PAST),
        ]
        graph = helper.make_graph(nodes, "decoder", inputs, self.values(OUTPUTS), net.initializers)
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=8)


def generate(session, prompt, steps, forced=None):
    """Greedily, or else along the `forced` tokens. Returns the tokens, and each step's logits."""
    port = next(port for port in session.get_inputs() if port.name == PAST[0])
    shape = [{"n": 1, "past": 0}.get(axis, axis) for axis in port.shape]
    cache = [np.zeros(shape, np.float16 if "16" in port.type else np.float32)] * 2
    ids, seen, tokens, rows = list(prompt), 0, [], []
    for step in range(steps):
        feed = {"input_ids": np.array([ids]), "position_ids": seen + np.arange(len(ids))[None]}
        feed |= dict.fromkeys(["use_cache_branch", "flag"], np.array([seen > 0]))
        logits, *cache = session.run(None, feed | dict(zip(PAST, cache, strict=True)))
        rows.append(logits.reshape(-1, WORDS)[-1].astype(np.float32))
        tokens.append(int(rows[-1].argmax()))
        seen, ids = seen + len(ids), [(forced or tokens)[step]]
    return tokens, np.array(rows)
