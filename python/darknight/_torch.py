"""Exports a PyTorch module. PyTorch is imported only when this is called."""

import inspect
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from .errors import UsageError

if TYPE_CHECKING:
    import torch

OPSET = 14
TRANSFORMER_OPSET = 17  # the first with LayerNormalization, and the last that PyTorch 1.13 writes

Axes: TypeAlias = dict[str, dict[int, str]]


def from_torch(
    module: "torch.nn.Module",
    *examples: Any,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    dynamic_axes: Mapping[str, Mapping[int, str]] | None = None,
    training: bool = False,
    **keywords: Any,
) -> bytes:
    """Traces `module(*examples, **keywords)` into an ONNX model for Session, train or plan.

    The keywords may also come as one mapping, such as a tokenizer's result. Inputs are named after
    the arguments of `forward`. Each one's first axis is free, as are a Hugging Face model's length
    and those in `dynamic_axes`, such as {"ids": {1: "length"}}. Batch normalisation is never
    folded, and `training` keeps the Dropout layers, for train. The module is left as it was.
    """
    import torch

    if len(examples) == 1 and isinstance(mapping := next(iter(examples)), Mapping):
        examples, keywords = (), {**mapping, **keywords}
    classes = {base.__name__ for part in module.modules() for base in type(part).__mro__}
    is_transformers = "PreTrainedModel" in classes
    if is_transformers and "labels" in keywords:
        raise UsageError("leave out the labels, which would make the loss the model's output")
    fixed = {k: v for k, v in keywords.items() if isinstance(v, bool | int | float | str | None)}
    traced = [name for name in keywords if name not in fixed]
    tensors = tuple(torch.as_tensor(x) for x in (*examples, *(keywords[name] for name in traced)))
    if not tensors:
        raise UsageError("give an example of each input: from_torch(module, x)")
    names = list(input_names or _argument_names(module, len(examples)) + traced)
    if len(names) != len(tensors):
        raise UsageError(f"there are {len(names)} input names for {len(tensors)} examples")
    axes = _free_axes(dict(zip(names, tensors, strict=True)), is_transformers)
    for name, free in (dynamic_axes or {}).items():
        axes.setdefault(name, {}).update(free)
    if is_transformers and "use_cache" in inspect.signature(module.forward).parameters:
        fixed.setdefault("use_cache", False)

    modes = [(part, part.training) for part in module.modules()]
    try:
        # Tracing batch norm in training mode would move its statistics.
        for part, _ in modes:
            part.training = training and isinstance(part, torch.nn.Dropout)
        if not (keywords or is_transformers):
            return _trace(module, tensors, names, output_names or ["output"], axes, OPSET)
        flat = _flatten(module, traced, fixed)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            results = flat.call(*tensors)
        outputs = [*(output_names or ()), *list(results)[len(output_names or ()) :]]
        try:
            return _trace(flat, tensors, names, outputs, axes, TRANSFORMER_OPSET)
        except Exception:
            # The tracer cannot follow the vmap that builds a decoder's mask in transformers.
            if not _has_two_exporters():
                raise
        return _capture(flat, tensors, names, outputs, axes)
    finally:
        for part, was_training in modes:
            part.training = was_training


def _argument_names(module: "torch.nn.Module", count: int) -> list[str]:
    parameters = inspect.signature(module.forward).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [names[index] if index < len(names) else f"input{index}" for index in range(count)]


def _free_axes(inputs: Mapping[str, "torch.Tensor"], has_lengths: bool) -> Axes:
    axes = {name: {0: "batch"} for name, tensor in inputs.items() if tensor.dim()}
    for name, tensor in inputs.items():
        if has_lengths and tensor.dim() == 2 and not tensor.is_floating_point():
            axes[name][1] = "decoder_length" if name.startswith("decoder_") else "length"
    return axes


def _flatten(module: "torch.nn.Module", keywords: Sequence[str], fixed: Mapping[str, Any]) -> Any:
    """A module of positional tensors in and out, whose parameters keep their names."""
    import torch

    class Flat(torch.nn.Module):
        def call(self, *tensors: torch.Tensor) -> dict[str, torch.Tensor]:
            first = len(tensors) - len(keywords)
            named = dict(zip(keywords, tensors[first:], strict=True))
            result = module(*tensors[:first], **named, **fixed)
            if not isinstance(result, Mapping):
                values = result if isinstance(result, tuple | list) else [result]
                result = {f"output{index or ''}": value for index, value in enumerate(values)}
            return {name: x for name, x in result.items() if isinstance(x, torch.Tensor)}

        def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
            return tuple(self.call(*tensors).values())

    flat = Flat().eval()
    for table in ("_modules", "_parameters", "_buffers", "_non_persistent_buffers_set"):
        vars(flat)[table] = vars(module)[table]
    return flat


def _has_two_exporters() -> bool:
    import torch

    return "dynamo" in inspect.signature(torch.onnx.export).parameters


def _trace(
    module: "torch.nn.Module",
    tensors: tuple["torch.Tensor", ...],
    inputs: Sequence[str],
    outputs: Sequence[str],
    axes: Axes,
    opset: int,
) -> bytes:
    """With the older exporter, which needs no other package and names nodes after their layers."""
    import torch

    exporter: dict[str, Any] = {"dynamo": False} if _has_two_exporters() else {}
    exported = io.BytesIO()
    torch.onnx.export(
        module,
        tensors,
        exported,
        training=torch.onnx.TrainingMode.PRESERVE,
        do_constant_folding=False,
        opset_version=opset,
        input_names=list(inputs),
        output_names=list(outputs),
        dynamic_axes=axes,
        **exporter,
    )
    return exported.getvalue()


def _capture(
    flat: "torch.nn.Module",
    tensors: tuple["torch.Tensor", ...],
    inputs: Sequence[str],
    outputs: Sequence[str],
    axes: Axes,
) -> bytes:
    """With the newer exporter, which needs onnxscript."""
    import onnxscript.optimizer
    import torch

    # It takes an axis of length 1 for a constant.
    if all(tensor.shape[:1] == (1,) for tensor in tensors):
        tensors = tuple(torch.cat([tensor, tensor]) for tensor in tensors)
    options: dict[str, Any] = {
        "dynamo": True,
        "optimize": False,  # it would fold batch norms, and drop biases that are still zero
        "verbose": False,
        "dynamic_shapes": (tuple(axes.get(name) for name in inputs),),
    }
    export: Any = torch.onnx.export
    program = export(flat, tensors, input_names=inputs, output_names=outputs, **options)

    def may_fold(node: Any) -> bool | None:
        reads_weights = any(x is not None and x.is_initializer() for x in node.inputs)
        return False if reads_weights else None

    # This also turns sequences of tensors into Split nodes.
    onnxscript.optimizer.fold_constants(program.model, should_fold=may_fold)
    onnxscript.optimizer.remove_unused_nodes(program.model)
    return bytes(program.model_proto.SerializeToString())
