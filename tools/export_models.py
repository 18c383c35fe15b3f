"""Exports models to ONNX.

resnet18, resnet50, vit, distilbert and minilm are pretrained, and are downloaded from
Hugging Face. The others have seeded random weights: they serve to measure speed, not to classify.
"""

import argparse
import io
import itertools
import json
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import onnx
import torch
import torchvision
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

from tools.classifier import Classifier, Preprocessing
from tools.encoders import TextClassifier, VisionTransformer

RESNET18 = "timm/resnet18.a1_in1k"
RESNET50 = "microsoft/resnet-50"
VIT = "google/vit-base-patch16-224"
DISTILBERT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
MINILM = "Xenova/all-MiniLM-L6-v2"
PILLOW_FILTERS = {2: "bilinear", 3: "bicubic"}

# From the tensor names of the transformers library to torchvision's, applied in order.
RENAMES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"^classifier\.1", "fc"),
    (r"^resnet\.embedder\.embedder", "layer.0"),
    (r"^resnet\.encoder\.stages\.(\d)\.layers", lambda found: f"layer{int(found[1]) + 1}"),
    (r"layer\.(\d)\.convolution", lambda found: f"conv{int(found[1]) + 1}"),
    (r"layer\.(\d)\.normalization", lambda found: f"bn{int(found[1]) + 1}"),
    (r"shortcut\.convolution", "downsample.0"),
    (r"shortcut\.normalization", "downsample.1"),
]

# The same, to those of tools/encoders.py.
ENCODER_RENAMES = [
    (r"^(vit|distilbert)\.(embeddings\.)?", ""),
    (r"^(encoder|transformer)\.layer", "blocks"),
    (r"attention\.(attention\.query|q_lin)", "query"),
    (r"attention\.(attention\.key|k_lin)", "key"),
    (r"attention\.(attention\.value|v_lin)", "value"),
    (r"attention\.(output\.dense|out_lin)", "out"),
    (r"intermediate\.dense|ffn\.lin1", "up"),
    (r"output\.dense|ffn\.lin2", "down"),
    (r"layernorm_before|sa_layer_norm", "norm1"),
    (r"layernorm_after|output_layer_norm", "norm2"),
    (r"^(layernorm|LayerNorm)", "norm"),
    (r"^patch_embeddings\.projection", "patches"),
    (r"^(word|position)_embeddings", r"\1s"),
    (r"^cls_token", "token"),
]


def download_json(repository: str, name: str) -> Any:
    return json.loads(Path(hf_hub_download(repository, name)).read_text(encoding="utf-8"))


def torchvision_name(name: str) -> str:
    for pattern, replacement in RENAMES:
        name = re.sub(pattern, replacement, name)
    return name


def pretrained(network: torch.nn.Module, repository: str, steps: Preprocessing) -> Classifier:
    arrays = load_file(hf_hub_download(repository, "model.safetensors"))
    network.load_state_dict({torchvision_name(key): torch.tensor(arrays[key]) for key in arrays})
    labels = torchvision.models.ResNet50_Weights.IMAGENET1K_V1.meta["categories"]
    return Classifier(network, f"Weights from Hugging Face: {repository}", steps, labels)


def resnet18() -> Classifier:
    config = download_json(RESNET18, "config.json")["pretrained_cfg"]
    crop = config["input_size"][-1]
    steps = Preprocessing(
        resize=int(crop / config["crop_pct"]),
        crop=crop,
        mean=config["mean"],
        std=config["std"],
        interpolation=config["interpolation"],
    )
    return pretrained(torchvision.models.resnet18(), RESNET18, steps)


def resnet50() -> Classifier:
    config = download_json(RESNET50, "preprocessor_config.json")
    steps = Preprocessing(
        resize=int(config["size"] / config["crop_pct"]),
        crop=config["size"],
        mean=config["image_mean"],
        std=config["image_std"],
        interpolation=PILLOW_FILTERS[config["resample"]],
    )
    return pretrained(torchvision.models.resnet50(), RESNET50, steps)


def load_encoder(network: torch.nn.Module, repository: str) -> torch.nn.Module:
    state = {}
    for name, array in load_file(hf_hub_download(repository, "model.safetensors")).items():
        renamed = name
        for pattern, replacement in ENCODER_RENAMES:
            renamed = re.sub(pattern, replacement, renamed)
        state[renamed] = torch.tensor(array)
    network.load_state_dict(state)
    return network.eval()


def vit() -> Classifier:
    config = download_json(VIT, "preprocessor_config.json")
    steps = Preprocessing(config["size"], config["size"], config["image_mean"], config["image_std"])
    labels = torchvision.models.ResNet50_Weights.IMAGENET1K_V1.meta["categories"]
    network = load_encoder(VisionTransformer(), VIT)
    return Classifier(network, f"Weights from Hugging Face: {VIT}", steps, labels, folds=True)


@dataclass(frozen=True)
class TextModel:
    content: bytes
    description: str

    def save(self, path: Path) -> None:
        """Also saves the vocabulary, which both text models share."""
        path.parent.mkdir(parents=True, exist_ok=True)
        vocabulary = hf_hub_download(DISTILBERT, "vocab.txt")
        shutil.copyfile(vocabulary, path.with_name("bert-vocabulary.txt"))
        draft = path.with_suffix(".part")
        draft.write_bytes(self.content)
        draft.replace(path)


def distilbert() -> TextModel:
    names = ["input_ids", "attention_mask"]
    tokens = torch.ones(1, 4, dtype=torch.int64)
    exported = io.BytesIO()
    torch.onnx.export(
        load_encoder(TextClassifier(), DISTILBERT),
        (tokens, tokens.clone()),
        exported,
        opset_version=13,
        input_names=names,
        output_names=["logits"],
        dynamic_axes={"logits": {0: "batch"}} | {name: {0: "batch", 1: "tokens"} for name in names},
    )
    model = onnx.load_from_string(exported.getvalue())
    onnx.helper.set_model_props(model, {"darknight.labels": "negative\npositive"})
    return TextModel(model.SerializeToString(), f"Weights from Hugging Face: {DISTILBERT}")


def minilm() -> TextModel:
    content = Path(hf_hub_download(MINILM, "onnx/model.onnx")).read_bytes()
    return TextModel(content, f"As published at Hugging Face: {MINILM}")


def photo_like_noise(count: int, side: int) -> torch.Tensor:
    """Has unit variance, spread like a photo's over coarse and fine detail."""
    octaves = [torch.randn(count, 3, cells, cells) for cells in (1, 4, 14, 56, side)]
    noise = torch.stack([torch.nn.functional.interpolate(each, side) for each in octaves]).sum(0)
    return torch.div(noise, noise.std())


def mobilenet_v1() -> torch.nn.Module:
    """Howard et al.'s network, which torchvision lacks."""
    block = torchvision.ops.Conv2dNormActivation
    widths = [32, 64, 128, 128, 256, 256, *[512] * 6, 1024, 1024]
    layers = [block(3, widths[0], stride=2)]
    for inputs, outputs in itertools.pairwise(widths):
        stride = 2 if outputs > inputs > widths[0] else 1
        layers += [block(inputs, inputs, stride=stride, groups=inputs), block(inputs, outputs, 1)]
    head = [torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten(), torch.nn.Linear(widths[-1], 1000)]
    return torch.nn.Sequential(*layers, *head)


def untrained(architecture: str) -> torch.nn.Module:
    own: dict[str, Callable[[], torch.nn.Module]] = {
        "vit": VisionTransformer,
        "mobilenet_v1": mobilenet_v1,
    }
    return own.get(architecture, partial(torchvision.models.get_model, architecture))()


def random_weights(architecture: str) -> Classifier:
    """Keeps activations near 1 at every depth, as training would."""
    torch.manual_seed(0)
    network = untrained(architecture)
    for name, layer in network.named_modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
            torch.nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        elif isinstance(layer, torch.nn.BatchNorm2d):
            ends_residual = name.endswith(("bn3", "conv.3"))
            torch.nn.init.normal_(layer.weight, mean=0.2 if ends_residual else 1.0, std=0.02)
            layer.momentum = 1.0  # the pass below sets the running statistics
        if getattr(layer, "bias", None) is not None:
            torch.nn.init.normal_(layer.bias, std=0.05)
    with torch.no_grad():
        network.train()(photo_like_noise(4, Preprocessing().crop))
    return Classifier(network, f"{architecture} with seeded random weights")


MODELS: dict[str, Callable[[], Classifier | TextModel]] = {
    "resnet18": resnet18,
    "resnet50": resnet50,
    "vit": vit,
    "distilbert": distilbert,
    "minilm": minilm,
    **{
        name: partial(random_weights, name)
        for name in ("vgg16", "resnet152", "mobilenet_v1", "mobilenet_v2")
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=MODELS)
    parser.add_argument("--folder", type=Path, default=Path("models"))
    arguments = parser.parse_args()
    for name in arguments.names:
        path = arguments.folder / f"{name}.onnx"
        model = MODELS[name]()
        model.save(path)
        print(f"{path}: {model.description}")


if __name__ == "__main__":
    main()
