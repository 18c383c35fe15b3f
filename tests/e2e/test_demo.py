"""The model and photos that `make demo` uses."""

from pathlib import Path

import numpy as np
import pytest

from bench.photos import find_photos, preprocess
from bench.reference import Reference, relative_error

DEMO = Path(__file__).resolve().parents[2] / "demo"
MODEL = DEMO / "fashion.onnx"
PHOTOS = find_photos(DEMO / "photos")


@pytest.fixture(scope="module")
def reference():
    return Reference(MODEL)


@pytest.fixture(scope="module")
def logits(reference):
    return reference.run(preprocess(PHOTOS, reference))


@pytest.fixture(scope="module")
def guesses(reference, logits):
    labels = reference.metadata["darknight.labels"].splitlines()
    return [labels[index] for index in logits.argmax(1)]


def test_the_model_knows_most_of_the_photos(guesses):
    truths = [photo.stem.rpartition("-")[0] for photo in PHOTOS]
    assert sum(guess == truth for guess, truth in zip(guesses, truths, strict=True)) >= 14


def test_logits_match_onnx_runtime(darknight, logits, tmp_path):
    darknight("infer", MODEL, DEMO / "photos", "--offload", "all", "-o", tmp_path / "out.npy")
    output = np.load(tmp_path / "out.npy")
    assert output.shape == logits.shape
    assert max(map(relative_error, output, logits)) < 5e-3


def test_each_photo_is_printed_with_its_label(darknight, guesses):
    flags = ["--workers", 1, "--offload", "all", "--top", 1]
    printed = darknight("infer", MODEL, DEMO / "photos", *flags).stdout
    for line, photo, guess in zip(printed.splitlines(), PHOTOS, guesses, strict=True):
        assert guess in line.partition(photo.name)[2]
