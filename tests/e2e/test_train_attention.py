"""Training of a small transformer, whole and with adapters, judged by PyTorch in float64."""

import copy

import numpy as np
import onnx.parser
import pytest
import torch
import train_nets as nets
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize
from updates import expect_parameters, first_factor, nearest, snapshot, tensors

WIDTH, HEADS, TOKENS, RANK, BATCH = 12, 2, 65, 3, 7
RECIPE = ["--batch", BATCH, "--no-shuffle"]
TRUSTED = ["--scheme", "trusted"]
LORA = ["--lora", RANK, "--lora-alpha", 2 * RANK]


class Attention(nn.Module):
    """Scores are `filled` where a mask says, `biased` by a table, or `squashed` past fusing."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.query, self.key, self.value, self.out = (nn.Linear(WIDTH, WIDTH) for _ in range(4))
        at = torch.arange(TOKENS)
        self.register_buffer("distances", (at[:, None] - at).abs().clamp(max=8))
        self.table = nn.Embedding(9, HEADS) if kind == "biased" else None

    def forward(self, x, hidden):
        q, k, v = (
            layer(x).reshape(-1, TOKENS, HEADS, WIDTH // HEADS).transpose(1, 2)
            for layer in (self.query, self.key, self.value)
        )
        scores = q @ k.transpose(2, 3) / 2
        if self.kind == "filled":
            scores = scores.masked_fill(hidden[:, None, None], -1e9)
        elif self.kind == "biased":
            scores = scores + self.table(self.distances).permute(2, 0, 1)
        else:
            scores = scores.tanh()
        return self.out((scores.softmax(-1) @ v).transpose(1, 2).flatten(2))


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches = nn.Conv2d(3, WIDTH, 2, 2)
        self.token = nn.Parameter(torch.randn(1, 1, WIDTH))
        self.positions = nn.Parameter(torch.randn(1, TOKENS + 5, WIDTH))
        self.kinds = nn.Embedding(2, WIDTH)
        self.norm, self.last_norm = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.gain = nn.Parameter(torch.ones(WIDTH))
        self.blocks = nn.ModuleList(map(Attention, ("filled", "biased", "squashed")))
        self.up, self.down = nn.Linear(WIDTH, 70), nn.Linear(35, WIDTH, bias=False)
        self.head = nn.Linear(WIDTH, nets.CLASSES)

    def forward(self, image):
        hidden = image.flatten(1)[:, :TOKENS] > 0.5
        x = self.patches(image).flatten(2).transpose(1, 2)
        x = torch.cat([self.token.expand(x.shape[0], -1, -1), x], 1)
        x = x + self.positions[:, :TOKENS] + self.kinds(hidden.long())
        x = x + self.blocks[0](self.norm(x), hidden)
        x = x + self.blocks[1](x, hidden)
        rooted = self.gain * (x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6))
        gate, value = self.up(rooted).split(35, -1)
        x = x + self.down(functional.silu(gate) * functional.gelu(value))
        x = self.last_norm(x + self.blocks[2](torch.where(hidden[..., None], x, x * x), hidden))
        return self.head(x[:, 0] + x.mean(1))


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    torch.manual_seed(0)
    net = Transformer()
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    folder = tmp_path_factory.mktemp("transformer")
    model = nets.export(net, folder / "net.onnx", opset=17)
    return (
        net,
        nets.save_data(folder / "data.npz", 2 * BATCH),
        [model, "--data", folder / "data.npz"],
    )


@pytest.fixture
def train(darknight, job, tmp_path):
    def run(*flags, **options):
        result = darknight("train", *job[2], "-o", tmp_path / "out", *RECIPE, *flags, **options)
        assert "will not be trained" not in result.stderr
        return result.stderr if "expect" in options else tmp_path / "out"

    return run


def test_every_parameter_moves_as_in_pytorch(job, train):
    net, data, _ = job
    expect_parameters(train(*TRUSTED), nets.train(net, data, BATCH)[0], snapshot(net), 1e-3)


class Adapter(nn.Module):
    def __init__(self, a, outputs):
        super().__init__()
        self.a = nn.Parameter(torch.tensor(a, dtype=torch.float32))
        self.b = nn.Parameter(torch.zeros(outputs, RANK))

    def forward(self, weight):
        return weight + 2 * self.b @ self.a


@pytest.mark.parametrize(
    ("flags", "adapted", "tolerance"),
    [
        (TRUSTED, ("query", "key", "value", "out", "up", "down"), 1e-3),
        (
            [*TRUSTED, "--lora-targets", "query,v*e,up", "--freeze", "backbone,blocks.1"],
            ("0.query", "0.value", "2.query", "2.value", "up"),
            1e-3,
        ),
        (["--workers", 1, "--offload", "all", "--lora-targets", "blocks.0.value"], "0.value", 2e-2),
    ],
)
def test_adapters_are_trained_and_merged(job, train, flags, adapted, tolerance):
    net, data, _ = job
    trained = train(*LORA, *flags)
    stored, judge = tensors(trained), copy.deepcopy(net).requires_grad_(False)
    judge.head.requires_grad_(True)
    for layer in [m for name, m in judge.named_modules() if name.endswith(adapted)]:
        change = nearest(stored, layer.weight.numpy()) - layer.weight.numpy()
        adapter = Adapter(first_factor(change, RANK), layer.out_features)
        parametrize.register_parametrization(layer, "weight", adapter)
    judge, _ = nets.train(judge, data, BATCH)
    merged = copy.deepcopy(net)
    for name, layer in merged.named_modules():
        if isinstance(layer, nn.Linear):
            twin = judge.get_submodule(name)
            layer.weight.data = twin.weight.detach()
            layer.bias = twin.bias
    expect_parameters(trained, merged, snapshot(net), tolerance)


def test_a_checkpoint_holds_only_what_is_trained(train, tmp_path):
    flags = [*TRUSTED, *LORA, "--lora-targets", "up", "--optimizer", "adamw"]
    whole = train(*flags).read_bytes()
    flags += ["--checkpoint", tmp_path / "c", "--resume"]
    train(*flags, "--steps", 1)
    trained = RANK * (WIDTH + 70) + (WIDTH + 1) * nets.CLASSES
    assert 0 < (tmp_path / "c").stat().st_size - 3 * 4 * trained < 1500
    assert "--lora-alpha '6', not '1'" in train(*flags, "--lora-alpha", 1, expect=2)
    assert train(*flags, "--threads", 3).read_bytes() == whole


def test_a_memory_limit_changes_no_bit(train):
    flags = [*TRUSTED, *LORA, "--threads", 1]
    free = train(*flags).read_bytes()
    least = train(*flags, "--trusted-memory", "1K", expect=2).split()[-1]
    assert train(*flags, "--trusted-memory", least).read_bytes() == free


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lora 2 --lora-targets query,norm", "'norm' names no matrix product"),
        ("--lora 2 --lora-targets up --freeze up", "no layer to adapt"),
        ("--lora-alpha 2", "need --lora"),
        ("--lora 2 --fresh", "would discard them"),
    ],
)
def test_adapters_that_make_no_sense_are_refused(train, flags, message):
    assert message in train(*TRUSTED, *flags.split(), expect=2)


def test_a_layer_that_cannot_be_trained_may_be_frozen(darknight, tmp_path):
    net = nn.Sequential(nn.ConvTranspose2d(3, 4, 2), nn.Tanh(), *nets.pooled_head(4))
    data = nets.save_data(tmp_path / "data.npz", BATCH)
    files = [nets.export(net, tmp_path / "net.onnx"), "--data", tmp_path / "data.npz"]
    darknight("train", *files, "-o", tmp_path / "out", *RECIPE, *TRUSTED, "--freeze", "backbone")
    net[0].requires_grad_(False)
    expect_parameters(tmp_path / "out", nets.train(net, data, BATCH)[0], snapshot(net), 1e-3)


def test_each_sample_picks_a_row_of_its_own(darknight, tmp_path):
    """As a decoder classifies a text by its last token, in the form that dynamo exports."""
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 17]>
        pick (float[n, 4, 3] x) => (float[n, 2] y)
        <int64 zero = {0}, int64 one = {1}, int64[1] last = {-1},
         float[3, 2] w = {1, 2, -1, 0, 0.5, -2}> {
            scores = MatMul(x, w)
            peaks = ReduceMax<axes = [2], keepdims = 0>(x)
            rows = ArgMax<axis = 1>(peaks)
            shape = Shape(x)
            count = Gather(shape, zero)
            samples = Range(zero, count, one)
            column = Unsqueeze(samples, last)
            pairs = Concat<axis = -1>(column, rows)
            y = GatherND(scores, pairs)
        }""")
    onnx.save(model, tmp_path / "net.onnx")
    x, y = torch.randn(BATCH, 4, 3, generator=torch.manual_seed(0)), torch.arange(BATCH) % 2
    np.savez(tmp_path / "data.npz", x=x, y=y)
    files = [tmp_path / "net.onnx", "--data", tmp_path / "data.npz", "-o", tmp_path / "out"]
    darknight("train", *files, *TRUSTED, "--lr", 1)
    w = torch.tensor([[1, 2], [-1, 0], [0.5, -2]], requires_grad=True)
    functional.cross_entropy((x @ w)[torch.arange(BATCH), x.amax(2).argmax(1)], y).backward()
    np.testing.assert_allclose(nets.weights(tmp_path / "out")["w"], w.detach() - w.grad, atol=1e-6)
