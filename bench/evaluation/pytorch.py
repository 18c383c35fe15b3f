"""PyTorch on one thread, as a baseline. Weights make no difference to its time."""

import time

import torch

from tools.export_models import untrained

SHAPE = (3, 224, 224)


def inference_seconds(model: str, batch: int = 2) -> float:
    """For one sample, in the second run."""
    torch.set_num_threads(1)
    network = untrained(model).eval()
    with torch.no_grad():
        for count in (1, batch):
            start = time.process_time()
            network(torch.randn(count, *SHAPE))
    return (time.process_time() - start) / batch


def training_seconds(model: str, batch: int = 8) -> float:
    """For one sample, in the second step."""
    torch.set_num_threads(1)
    network = untrained(model)
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-6, momentum=0.9)
    for count in (2, batch):
        start = time.process_time()
        optimizer.zero_grad()
        logits = network(torch.randn(count, *SHAPE))
        torch.nn.functional.cross_entropy(logits, torch.zeros(count, dtype=torch.int64)).backward()
        optimizer.step()
    return (time.process_time() - start) / batch
