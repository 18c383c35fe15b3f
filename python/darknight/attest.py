"""Checks a darknight server before anything is sent to it.

`attest` is the whole check, for Python clients. `verify_quote` is the part that `darknight infer
--server` runs as a program. The rules for quotes are here, and those for statements in the library.
"""

import argparse
import asyncio
import base64
import hashlib
import http.client
import json
import secrets
import ssl
import sys
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from ctypes import c_char_p
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from . import _handles, _library, errors

VERSION = 1
MAX_EVIDENCE_BYTES = 1 << 20
MAX_COLLATERAL_BYTES = 16 << 20
TIMEOUT_SECONDS = 60
SGX_DEBUG, TDX_DEBUG = 0x02, 0x01  # in the first byte of the attributes


class AttestationError(Exception):
    """The server did not pass, so it must be sent nothing."""


@dataclass(frozen=True)
class Enclave:
    """What a genuine quote says."""

    tee: str
    measurement: str
    report_data: bytes
    debug: bool
    status: str
    advisories: Sequence[str] = ()


@dataclass(frozen=True)
class Expected:
    """The least that a server must offer. Give `measurement`, `pin` or both."""

    measurement: str | None = None  # MRENCLAVE, or MRTD,RTMR0,RTMR1,RTMR2,RTMR3
    collateral: str | Path | None = None  # a JSON file, or a PCCS's https URL
    accept_status: Collection[str] = ()
    pin: str | None = None
    model_hash: str | None = None
    worker_keys: Collection[str] = ()  # fingerprints, as `darknight keygen` prints them
    scheme: str = "exact"
    verify: str = "freivalds"
    collusion: int = 1
    sigma: float = 3e4
    accept_leak: bool = False


@dataclass(frozen=True)
class Server:
    """A server that passed. `enclave` is None when it was only pinned, and so is not attested."""

    statement: dict[str, Any]
    certificate: str
    enclave: Enclave | None

    def ssl_context(self) -> ssl.SSLContext:
        """Trusts this server and no other."""
        context = _bare_context()
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=self.certificate)
        return context


def _require(condition: object, reason: str) -> None:
    if not condition:
        raise AttestationError(reason)


def _read_collateral(path: Path) -> str:
    with path.open("rb") as file:
        text = file.read(MAX_COLLATERAL_BYTES + 1)
    _require(len(text) <= MAX_COLLATERAL_BYTES, f"{path} is too large to be collateral")
    return json.dumps(json.loads(text))  # whatever its encoding


def read_quote(quote: bytes, collateral: str | Path, now: float | None = None) -> Enclave:
    """Checks that Intel vouches for the quote, and nothing else."""
    try:
        import dcap_qvl
    except ImportError as error:
        raise AttestationError("verifying quotes needs dcap-qvl; pip install it") from error

    async def fetch(url: str) -> Any:
        return await asyncio.wait_for(dcap_qvl.get_collateral(url, quote), TIMEOUT_SECONDS)

    try:
        if isinstance(collateral, str) and collateral.startswith("https://"):
            proofs = asyncio.run(fetch(collateral))
        else:
            proofs = dcap_qvl.QuoteCollateralV3.from_json(_read_collateral(Path(collateral)))
    except (OSError, ValueError, RuntimeError, asyncio.TimeoutError) as error:
        raise AttestationError(f"no collateral from {collateral}: {error}") from error
    try:
        verified = dcap_qvl.verify(quote, proofs, int(time.time() if now is None else now))
    except ValueError as error:
        raise AttestationError(f"the quote is not genuine or current: {error}") from error

    ((kind, report),) = json.loads(verified.to_json())["report"].items()
    if kind == "SgxEnclave":
        tee, registers = "sgx", ["mr_enclave"]
        debug = bytes.fromhex(report["attributes"])[0] & SGX_DEBUG
    else:
        tee, registers = "tdx", ["mr_td", "rt_mr0", "rt_mr1", "rt_mr2", "rt_mr3"]
        debug = bytes.fromhex(report["td_attributes"])[0] & TDX_DEBUG
    measurement = ",".join(report[register] for register in registers)
    bound = bytes.fromhex(report["report_data"])
    return Enclave(tee, measurement, bound, bool(debug), verified.status, verified.advisory_ids)


def check_enclave(enclave: Enclave, report_data: bytes, expected: Expected) -> None:
    _require(not enclave.debug, "it is a debug enclave, whose host can read its memory")
    _require(
        enclave.status in ("UpToDate", *expected.accept_status),
        f"the platform's status is {enclave.status} ({', '.join(enclave.advisories)}); "
        "if you accept that, give it to --accept-status",
    )
    _require(
        enclave.measurement == "".join((expected.measurement or "").split()).lower(),
        f"it runs other code: its measurement is {enclave.measurement}",
    )
    _require(enclave.report_data == report_data, "the quote does not bind this key and statement")


def verify_quote(
    quote: bytes, report_data: bytes, expected: Expected, now: float | None = None
) -> Enclave:
    if not expected.collateral:
        raise AttestationError("attestation needs collateral")
    enclave = read_quote(quote, expected.collateral, now)
    check_enclave(enclave, report_data, expected)
    return enclave


def _check_statement(text: str, nonce: str, tls_key: str, expected: Expected) -> None:
    encode = _library.encode
    keys = [*map(encode, expected.worker_keys), None]
    server = _library.ExpectedServer(
        encode(nonce),
        encode(tls_key),
        encode(expected.model_hash) if expected.model_hash else None,
        (c_char_p * len(keys))(*keys),
        bool(expected.measurement),
    )
    weakest = {
        "scheme": expected.scheme,
        "verify": expected.verify,
        # No server has less than these, which are the least that the options take.
        "collusion": max(expected.collusion, 1),
        "sigma": max(expected.sigma, 1e-6),
        "accept_leak": bool(expected.accept_leak),
    }
    with ExitStack() as stack:
        options = _handles.open_options(stack, weakest)
        _library.function("statement_check")(encode(text), server, options)


def _split_der(data: bytes) -> tuple[bytes, bytes, bytes]:
    """The first element, its contents, and what follows it."""
    start = 2 + (data[1] & 0x7F if data[1] & 0x80 else 0)
    end = start + (int.from_bytes(data[2:start], "big") if start > 2 else data[1])
    return data[:end], data[start:end], data[end:]


def pin_of(certificate: bytes) -> str:
    """Of a certificate in DER that TLS has already parsed, as curl's --pinnedpubkey takes it."""
    fields = _split_der(_split_der(certificate)[1])[1]
    # The version if there is one, then the serial, algorithm, issuer, validity and subject.
    for _ in range(6 if fields[0] == 0xA0 else 5):
        fields = _split_der(fields)[2]
    return "sha256//" + base64.b64encode(hashlib.sha256(_split_der(fields)[0]).digest()).decode()


def _check_der(certificate: bytes) -> None:
    """OpenSSL also reads looser encodings, in which it and `pin_of` could find different keys."""
    pending = [certificate]
    while pending:
        data = pending.pop()
        _require(data[0] & 0x1F != 0x1F and data[1] != 0x80, "the certificate is not in DER")
        _, contents, rest = _split_der(data)
        pending += [part for part in (rest, contents if data[0] & 0x20 else b"") if part]


def check_evidence(
    evidence: Any, nonce: str, tls_key: str, expected: Expected, now: float | None = None
) -> tuple[dict[str, Any], Enclave | None]:
    """Returns the statement of evidence that came over a connection to `tls_key`."""
    _require(expected.pin in (None, tls_key), "the server does not hold the pinned key")
    _require(expected.model_hash or not expected.measurement, "attestation needs the model's hash")
    enclave = None
    try:
        _require(evidence["version"] == VERSION, f"the evidence is not of version {VERSION}")
        text, quote = evidence["statement"], evidence["quote"]
        _require(
            quote or (expected.pin and not expected.measurement),
            "the server has no TEE, so it cannot attest; if you trust its operator, pin its key",
        )
        _require(expected.pin or expected.measurement, "give a measurement to expect, or a pin")
        if expected.measurement:
            report_data = hashlib.sha512(text.encode()).digest()
            enclave = verify_quote(bytes.fromhex(quote), report_data, expected, now)
        _check_statement(text, nonce, tls_key, expected)
        statement = json.loads(text)
    except errors.Error as error:
        raise AttestationError(str(error)) from error
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise AttestationError(f"the evidence is unreadable: {error!a}") from error
    return statement, enclave


def _bare_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    return context


def attest(url: str, expected: Expected) -> Server:
    """Sends a server nothing but a nonce. Raises AttestationError unless it passes."""
    parts = urlsplit(url)
    _require(parts.scheme == "https" and parts.hostname, "a server's URL is https://HOST:PORT")
    context = _bare_context()
    context.verify_mode = ssl.CERT_NONE  # the evidence or the pin vouches for the key
    nonce = secrets.token_hex(32)
    connection = http.client.HTTPSConnection(parts.netloc, timeout=TIMEOUT_SECONDS, context=context)
    try:
        connection.connect()
        certificate = connection.sock.getpeercert(binary_form=True) or b""
        _check_der(certificate)
        tls_key = pin_of(certificate)
        connection.request("GET", f"{parts.path.rstrip('/')}/v2/attestation?nonce={nonce}")
        with connection.getresponse() as response:
            body = response.read(MAX_EVIDENCE_BYTES)
        _require(response.status == 200, f"{url} answered {response.status}: {body[:300]!a}")
        evidence = json.loads(body)
    except (OSError, IndexError, RecursionError, ValueError, http.client.HTTPException) as error:
        raise AttestationError(f"no evidence from {url}: {error!a}") from error
    finally:
        connection.close()
    statement, enclave = check_evidence(evidence, nonce, tls_key, expected)
    return Server(statement, ssl.DER_cert_to_PEM_cert(certificate), enclave)


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m darknight.attest", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    quote = commands.add_parser("quote", help="verify a quote")
    quote.add_argument("quote", type=bytes.fromhex, help="in hex")
    quote.add_argument("report_data", type=bytes.fromhex, help="what it must bind, in hex")
    server = commands.add_parser("server", help="check a server, and save its certificate")
    server.add_argument("url")
    server.add_argument("--save-cert", type=Path, metavar="FILE", help="for clients to trust")
    for command in (quote, server):
        command.add_argument("--measurement", required=command is quote)
        command.add_argument("--collateral", required=command is quote, metavar="FILE|URL")
        command.add_argument("--accept-status", type=lambda text: text.split(","), default=[])
    server.add_argument("--pin")
    server.add_argument("--model-hash")
    server.add_argument("--worker-key", dest="worker_keys", action="append", default=[])
    server.add_argument("--scheme", default=Expected.scheme)
    server.add_argument("--verify", default=Expected.verify)
    server.add_argument("--collusion", type=int, default=Expected.collusion)
    server.add_argument("--sigma", type=float, default=Expected.sigma)
    server.add_argument("--accept-leak", action="store_true")
    return parser


def main() -> int:
    given = _make_parser().parse_args()
    expected = Expected(**{k: v for k, v in vars(given).items() if k in Expected.__annotations__})
    enclave: Enclave | None
    try:
        if given.command == "quote":
            enclave = verify_quote(given.quote, given.report_data, expected)
        else:
            server = attest(given.url, expected)
            enclave = server.enclave
            if given.save_cert:
                given.save_cert.write_text(server.certificate, encoding="ascii")
    except (AttestationError, OSError) as error:
        print("".join(c if c.isprintable() else " " for c in str(error)), file=sys.stderr)
        return 4 if isinstance(error, AttestationError) else 1
    if enclave:
        print(f"verified: {enclave.tee}, with the platform's status {enclave.status}")
    else:
        print("NOT ATTESTED: the server holds the pinned key; its operator can read the data")
    return 0


if __name__ == "__main__":
    sys.exit(main())
