"""Tiny Hugging Face transformers with random weights, their data, and their exports."""

import warnings

import torch
import transformers as hf
from torch import nn

CLASSES, TOKENS, VOCABULARY = 3, 11, 50
SIZES = {"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 4}
ENCODER = {**SIZES, "intermediate_size": 40, "num_labels": CLASSES, "initializer_range": 0.2}
TEXT = {"vocab_size": VOCABULARY, "max_position_embeddings": 20}
MASKED = ("input_ids", "attention_mask")

torch.set_num_threads(1)

# For each: how to make it, and its inputs.
MODELS = {
    "vit": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(**ENCODER, image_size=16, patch_size=4)),
        ("pixel_values",),
    ),
    "bert": (
        lambda: hf.BertForSequenceClassification(hf.BertConfig(**ENCODER, **TEXT)),
        (*MASKED, "token_type_ids"),
    ),
    "distilbert": (
        lambda: hf.DistilBertForSequenceClassification(
            hf.DistilBertConfig(
                dim=24, n_layers=2, n_heads=4, hidden_dim=40, num_labels=CLASSES, **TEXT
            )
        ),
        MASKED,
    ),
    "roberta": (
        lambda: hf.RobertaForSequenceClassification(hf.RobertaConfig(**ENCODER, **TEXT)),
        MASKED,
    ),
    "gpt2": (
        lambda: hf.GPT2LMHeadModel(
            hf.GPT2Config(VOCABULARY, 20, n_embd=24, n_layer=2, n_head=4, use_cache=False)
        ),
        MASKED,
    ),
    "gpt2_classifier": (
        lambda: hf.GPT2ForSequenceClassification(
            hf.GPT2Config(
                VOCABULARY, 20, 24, 1, 4, use_cache=False, pad_token_id=0, num_labels=CLASSES
            )
        ),
        MASKED,
    ),
    "llama": (
        lambda: hf.LlamaForCausalLM(
            hf.LlamaConfig(**ENCODER, **TEXT, num_key_value_heads=2, use_cache=False)
        ),
        MASKED,
    ),
}


class Logits(nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        named = dict(zip(self.names, inputs, strict=True))
        if torch.jit.is_tracing() and self.model.can_generate():
            # TorchScript cannot trace the way in which transformers makes a causal mask.
            at = torch.arange(named["input_ids"].shape[1])
            shown = (at[:, None] >= at) & named["attention_mask"][:, None, None].bool()
            named["attention_mask"] = torch.where(shown, 0.0, torch.finfo().min)
        return self.model(**named).logits


def make(name):
    """As in a trained model, no two parameters are equal."""
    torch.manual_seed(0)
    build, names = MODELS[name]
    net = Logits(build(), names).eval()
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return net


def inputs(net, count):
    """Texts are padded on the right, with the model's own padding token."""
    random = torch.Generator().manual_seed(1)
    mask = torch.arange(TOKENS) < TOKENS - torch.arange(count)[:, None] % 4
    ids = torch.randint(2, VOCABULARY, (count, TOKENS), generator=random)
    known = {
        "pixel_values": torch.randn(count, 3, 16, 16, generator=random),
        "input_ids": torch.where(mask, ids, getattr(net.model.config, "pad_token_id", 0) or 0),
        "attention_mask": mask.long(),
        "token_type_ids": ids % 2,
    }
    return {name: known[name] for name in net.names}


def export(net, path, dynamo, free=True, **options):
    example = inputs(net, 2)
    axes = {n: {0: "batch"} | ({1: "tokens"} if x.ndim == 2 else {}) for n, x in example.items()}
    if free and dynamo:
        options["dynamic_shapes"] = (tuple(axes.values()),)
    elif free:
        options["dynamic_axes"] = axes | {"logits": {0: "batch"}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            net,
            tuple(example.values()),
            str(path),
            dynamo=dynamo,
            input_names=list(example),
            output_names=["logits"],
            external_data=False,
            verbose=False,
            **options,
        )
    net.eval()
    return path
