"""Text generation through Optimum and the provider, on tiny models as today's tools export them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers
from onnxruntime.capi.onnxruntime_pybind11_state import Fail
from onnxruntime.quantization import matmul_nbits_quantizer
from onnxruntime.transformers.onnx_model import OnnxModel
from optimum.exporters.onnx import onnx_export_from_model
from optimum.onnxruntime import (
    AutoOptimizationConfig,
    ORTModelForCausalLM,
    ORTModelForSeq2SeqLM,
    ORTOptimizer,
)

import darknight
from tests.e2e.onnx_builder import Net
from tests.provider.decoders import WIDTH, WORDS, Decoder, generate

ROOT = Path(__file__).resolve().parents[2]
OPTIONS = {"scheme": "lattice", "workers": 1, "one_owner": True, "offload": "all", "cache": "none"}
SIZES = {"vocab_size": 200, "bos_token_id": 1, "eos_token_id": 1, "pad_token_id": 0}
# A batch whose first prompt is padded.
IDS = torch.tensor([[0, 0, 17, 3, 99, 42], [8, 150, 7, 7, 21, 64]])


def llama():
    config = transformers.LlamaConfig(
        hidden_size=128,
        intermediate_size=192,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        tie_word_embeddings=True,
        initializer_range=0.1,
        **SIZES,
    )
    return transformers.LlamaForCausalLM(config)


def gpt2():
    config = transformers.GPT2Config(
        n_embd=128, n_layer=2, n_head=4, initializer_range=0.1, **SIZES
    )
    return transformers.GPT2LMHeadModel(config)


def export(build, folder, real=torch.float32, task="text-generation-with-past"):
    torch.manual_seed(0)
    onnx_export_from_model(build().eval().to(real), folder, task=task, do_validation=False)
    return folder


@pytest.fixture(scope="module", params=[llama, gpt2])
def build(request):
    return request.param


@pytest.fixture(scope="module")
def float32(build, tmp_path_factory):
    return export(build, tmp_path_factory.mktemp("float32"))


def load(folder, kind=ORTModelForCausalLM, **provider):
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    return kind.from_pretrained(folder, session_options=settings, **provider)


def assert_generates(folder, kind=ORTModelForCausalLM, tolerance=1e-2):
    """Along the tokens that ONNX Runtime alone chooses, with all layers offloaded."""
    settings = {"max_new_tokens": 6, "min_new_tokens": 6, "attention_mask": (IDS != 0).long()}
    settings |= {"output_logits": True, "return_dict_in_generate": True}
    wanted = load(folder, kind).generate(IDS, **settings)
    model = load(folder, kind, provider=darknight.register(), provider_options=OPTIONS)
    found = model.generate(
        IDS,
        prefix_allowed_tokens_fn=lambda row, so_far: [wanted.sequences[row, len(so_far)].item()],
        **settings,
    )
    ours, theirs = (torch.stack(result.logits).float() for result in (found, wanted))
    assert (ours - theirs).norm() < tolerance * theirs.norm()
    report = darknight.report(getattr(model, "decoder", model).session)
    assert report["private"] and report["provider"]["kept"] == {}
    assert report["offloaded_flop_share"] == pytest.approx(1) and report["recomputed_share"] < 0.1
    return report


def operators(folder):
    (path,) = folder.glob("*.onnx")
    return {node.op_type for node in onnx.load(path).graph.node}


def test_float32(float32):
    report = assert_generates(float32)
    assert report["provider"]["plans"] == 2 * report["provider"]["partitions"]


def test_exported_as_float16(tmp_path):
    assert_generates(export(llama, tmp_path, torch.float16), tolerance=2e-2)


def test_converted_to_float16(float32, tmp_path):
    folder = Path(shutil.copytree(float32, tmp_path / "converted"))
    model = OnnxModel(onnx.load(folder / "model.onnx"))
    model.convert_float_to_float16(use_symbolic_shape_infer=False, keep_io_types=True)
    model.save_model_to_file(str(folder / "model.onnx"))
    assert_generates(folder, tolerance=2e-2)


@pytest.mark.parametrize(("bits", "symmetric"), [(4, True), (4, False), (8, False)])
def test_quantised(float32, tmp_path, bits, symmetric):
    folder = Path(shutil.copytree(float32, tmp_path / "quantised"))
    method = matmul_nbits_quantizer.DefaultWeightOnlyQuantConfig(32, symmetric, bits=bits)
    quantiser = matmul_nbits_quantizer.MatMulNBitsQuantizer(
        onnx.load(folder / "model.onnx"), algo_config=method
    )
    quantiser.process()
    quantiser.model.save_model_to_file(str(folder / "model.onnx"), use_external_data_format=True)
    if "MatMulNBits" not in operators(folder):
        assert "Gemm" in operators(folder), "the quantiser leaves only Gemm and tied weights alone"
    assert_generates(folder)


def test_optimised_for_onnx_runtime(float32, tmp_path):
    ORTOptimizer.from_pretrained(load(float32)).optimize(AutoOptimizationConfig.O2(), tmp_path)
    assert operators(tmp_path) - operators(float32)
    assert_generates(tmp_path)


def test_merged_decoder(tmp_path):
    """Optimum still merges the decoders of models with an encoder."""
    config = transformers.T5Config(d_model=128, d_kv=32, d_ff=192, num_layers=1, num_heads=4)
    config.update({**SIZES, "decoder_start_token_id": 0})
    export(
        lambda: transformers.T5ForConditionalGeneration(config),
        tmp_path,
        task="text2text-generation-with-past",
    )
    for name in ("decoder_model.onnx", "decoder_with_past_model.onnx"):
        (tmp_path / name).unlink()
    report = assert_generates(tmp_path, ORTModelForSeq2SeqLM)
    assert report["weight_bytes_to_workers"] == 2 * 128 * (8 * 128 + 2 * 192 + 200)


def test_external_data_past_2_gb(tmp_path):
    """The file is sparse: it begins with a table of which only the first rows are ever read."""
    decoder, rows = Decoder(), 2**31 // 4 // WIDTH + 1
    model, small = decoder.model(), tmp_path / "small.onnx"
    onnx.save(model, small)
    (table,) = (tensor for tensor in model.graph.initializer if tensor.name == decoder.embeddings)
    large = model.graph.initializer.add(name="large", data_type=1, dims=[rows, WIDTH])
    large.raw_data = table.raw_data
    model.graph.node[0].input[0] = large.name
    with (tmp_path / "weights").open("wb") as file:
        for tensor in sorted(model.graph.initializer, key=lambda each: -np.prod(each.dims)):
            if len(tensor.dims) == 2:
                size, start = 4 * int(np.prod(tensor.dims)), file.tell()
                file.write(tensor.raw_data)
                file.seek(start + size)
                onnx.external_data_helper.set_external_data(tensor, "weights", start, size)
                tensor.ClearField("raw_data")
    onnx.save(model, tmp_path / "model.onnx")
    session = darknight.InferenceSession(tmp_path / "model.onnx", **OPTIONS)
    tokens, wanted = generate(onnxruntime.InferenceSession(small), [5, WORDS - 1], 3)
    np.testing.assert_allclose(generate(session, [5, WORDS - 1], 3, tokens)[1], wanted, atol=2e-2)
    report = darknight.report(session)
    assert report["offloaded_flop_share"] == 1 and report["provider"]["model_bytes"] > 2**31


MEASURE_MEMORY = """
import json, sys, darknight, numpy
def report(path):
    session = darknight.InferenceSession(path, scheme="exact", workers=2, offload="all")
    session.run(None, {"x": numpy.ones((1, 1024), "f4")})
    return darknight.report(session)["provider"]
print(json.dumps([report(path) for path in sys.argv[1:]]))
"""


def test_the_process_keeps_no_copy_of_offloaded_weights(tmp_path):
    """Under a scheme without tables, 24 layers take little more memory than one."""
    paths = [tmp_path / "1.onnx", tmp_path / "24.onnx"]
    for path in paths:
        net = Net(["n", 1024])
        x = net.x
        for _ in range(int(path.stem)):
            x = net.MatMul(x, net.weights(1024, 1024))
        onnx.save(net.model(), path)
    small, large = json.loads(
        subprocess.check_output([sys.executable, "-c", MEASURE_MEMORY, *paths])
    )
    assert large["model_bytes"] == 24 * small["model_bytes"] == 24 * 4 * 2**20
    assert small["resident_bytes"] > 2**24
    assert large["resident_bytes"] - small["resident_bytes"] < large["model_bytes"] / 5


@pytest.mark.parametrize("kind", ["change", "replay"])
def test_a_lie_at_any_step_ends_in_an_error_or_the_right_token(kind):
    """At each product in turn, tables included. Every other liar lies again once restarted."""
    model, prompt, steps = Decoder().model(), [5, 17, 3], 3
    wanted, _ = generate(onnxruntime.InferenceSession(model.SerializeToString()), prompt, steps)
    for product in range(1, 100):
        drills = [f"{kind}:{product}", *[f"{kind}:1"] * (product % 2 * 2)]
        session = darknight.InferenceSession(model, **OPTIONS, drill=drills)
        try:
            assert generate(session, prompt, steps)[0] == wanted
        except Fail as error:
            assert "status 3" in str(error) and product % 2
        if not darknight.report(session)["faults"]:
            break
    assert 5 * steps < product < 99


def test_the_example_streams_an_answer():
    command = [sys.executable, ROOT / "examples/generate.py", "What is the capital of France?"]
    done = subprocess.run([*command, "--tokens", "12"], capture_output=True, text=True, check=True)
    assert "Paris" in done.stdout and "of the layers' work offloaded" in done.stderr
