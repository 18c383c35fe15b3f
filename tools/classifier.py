"""Saves an image classifier as ONNX, with the metadata that `darknight infer` reads."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import onnx
import torch


@dataclass(frozen=True)
class Preprocessing:
    """Resize the shorter side, crop the centre, then (RGB / 255 - mean) / std."""

    resize: int = 256
    crop: int = 224
    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"

    def metadata(self) -> dict[str, str]:
        return {
            "darknight.resize": str(self.resize),
            "darknight.crop": str(self.crop),
            "darknight.mean": ",".join(map(str, self.mean)),
            "darknight.std": ",".join(map(str, self.std)),
            "darknight.interpolation": self.interpolation,
        }


@dataclass(frozen=True)
class Classifier:
    network: torch.nn.Module
    description: str
    preprocessing: Preprocessing = Preprocessing()
    labels: Sequence[str] = ()
    folds: bool = False  # constants, and so any batch norm

    def save(self, path: Path) -> None:
        """Leaves the batch size free."""
        side = self.preprocessing.crop
        exported, modes = io.BytesIO(), torch.onnx.TrainingMode
        torch.onnx.export(
            self.network.eval(),
            torch.zeros(1, 3, side, side),
            exported,
            opset_version=13,
            do_constant_folding=self.folds,
            # In EVAL, batch norm is folded whatever the line above says.
            training=modes.EVAL if self.folds else modes.PRESERVE,
            input_names=["image"],
            output_names=["logits"],
            dynamic_axes={"image": {0: "batch"}, "logits": {0: "batch"}},
        )
        model = onnx.load_from_string(exported.getvalue())
        model.doc_string = self.description
        metadata = self.preprocessing.metadata()
        if self.labels:
            metadata["darknight.labels"] = "\n".join(self.labels)
        onnx.helper.set_model_props(model, metadata)

        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_bytes(model.SerializeToString())
        draft.replace(path)
