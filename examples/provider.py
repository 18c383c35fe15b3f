"""Classifies an array's samples in ONNX Runtime: python provider.py MODEL.onnx SAMPLES.npy"""

import sys

import numpy as np
import onnxruntime

import darknight

model, samples = sys.argv[1:]
darknight.register()
session = onnxruntime.InferenceSession(
    model, providers=[("DarknightExecutionProvider", {"workers": 1, "offload": "all"})]
)
(logits,) = session.run(None, {session.get_inputs()[0].name: np.load(samples).astype(np.float32)})
print(*logits.argmax(axis=1), sep="\n")
print(f"{darknight.report(session)['offloaded_flop_share']:.0%} was offloaded", file=sys.stderr)
