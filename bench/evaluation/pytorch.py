"""Prints the CPU seconds that PyTorch takes on one thread to train on one image.

The job is that of `darknight bench --train`. Weights make no difference to its time.
"""

import argparse
import time

import torch
import torchvision

SHAPE = (3, 224, 224)


def training_seconds(model: str, batch: int) -> float:
    """In the second step, after a short one that makes the optimizer's state."""
    torch.set_num_threads(1)
    network = torchvision.models.get_model(model)
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-6, momentum=0.9)
    for count in (2, batch):
        images, labels = torch.randn(count, *SHAPE), torch.arange(count).remainder(2)
        start = time.process_time()
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
    return (time.process_time() - start) / batch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="one of torchvision's")
    parser.add_argument("batch", type=int)
    arguments = parser.parse_args()
    print(training_seconds(arguments.model, arguments.batch))


if __name__ == "__main__":
    main()
