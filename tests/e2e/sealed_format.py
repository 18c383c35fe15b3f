"""Format 1 of sealed files, written from its description and sharing no code with darknight."""

import os
import struct
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

DATASET, INPUTS, RESULT, CHECKPOINT = 1, 2, 3, 4
PHOTOS, PIXELS, FLOATS = 1, 2, 3
MAGIC = b"darknight-seal\r\n"
HEADER, CHUNK, TAG = 120, 16384, 16


def private_key(path):
    return serialization.load_pem_private_key(path.read_bytes(), None)


def public_bytes(private_path):
    key = private_key(private_path).public_key()
    return key.public_bytes(serialization.Encoding.Raw, serialization.PublicFormat.Raw)


def cipher(header, private_path):
    trusted, owner = header[24:56], header[56:88]
    other = owner if public_bytes(private_path) == trusted else trusted
    secret = private_key(private_path).exchange(X25519PublicKey.from_public_bytes(other))
    return AESGCM(HKDF(hashes.SHA256(), 32, salt=header[88:], info=header[:88]).derive(secret))


def transform(step, data, size):
    pieces = [data[at : at + size] for at in range(0, len(data), size)] or [b""]
    return b"".join(
        step(index.to_bytes(11, "big") + bytes([index == len(pieces) - 1]), piece, None)
        for index, piece in enumerate(pieces)
    )


def unseal(path, private_path, kind):
    data = path.read_bytes()
    assert data[:24] == MAGIC + struct.pack("<II", 1, kind)
    return transform(cipher(data[:HEADER], private_path).decrypt, data[HEADER:], CHUNK + TAG)


def seal(content, kind, trusted, owner, private_path):
    header = MAGIC + struct.pack("<II", 1, kind) + trusted + owner + os.urandom(32)
    return header + transform(cipher(header, private_path).encrypt, content, CHUNK)


def unpack(content, labelled):
    count, form, classes, name_bytes, rank, *dims = struct.unpack_from("<Q12I", content)
    names = content[56 : 56 + name_bytes].decode().split("\0")[:-1]
    labels = np.frombuffer(content, "<u4", count if labelled else 0, 56 + name_bytes)
    body = content[56 + name_bytes + labels.nbytes :]
    if form == PHOTOS:
        bounds = struct.unpack(f"<{count + 1}Q", body[-8 * (count + 1) :])
        samples = [body[start:end] for start, end in pairwise(bounds)]
    else:
        samples = np.frombuffer(body, "u1" if form == PIXELS else "<f4")
        samples = samples.reshape(count, *dims[:rank])
    return SimpleNamespace(form=form, classes=classes, names=names, labels=labels, samples=samples)
