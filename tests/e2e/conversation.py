"""Version 1 of the wire protocol over TLS, sharing no code with darknight."""

import datetime
import socket
import ssl
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from sealed_format import private_key

REQUEST, ANSWER = 128, 384
TIMEOUT_SECONDS = 120


def read_message(stream, header_bytes):
    """A header with its payload, or nothing once the other end has left."""
    try:
        header = stream.read(header_bytes)
    except (ConnectionError, ssl.SSLEOFError):
        return b""
    return header and header + stream.read(struct.unpack_from("<Q", header, 12)[0])


def read_recording(path):
    """The greeting, and each request with its answer."""
    with path.open("rb") as file:
        greeting, turns = read_message(file, ANSWER), []
        while request := read_message(file, REQUEST):
            turns.append((request, read_message(file, ANSWER)))
    return greeting, turns


def tls_context(side, key_path, folder):
    """Shows the key in a self-signed certificate, and does not check the other end."""
    key, now = private_key(key_path), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now)
    certificate = folder / f"{key_path.stem}.crt"
    certificate.write_bytes(builder.sign(key, None).public_bytes(serialization.Encoding.PEM))
    context = ssl.SSLContext(side)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(certificate, key_path)
    return context


@contextmanager
def _stream(connection):
    with connection, connection.makefile("rb") as incoming:
        connection.settimeout(TIMEOUT_SECONDS)
        incoming.send = connection.sendall
        yield incoming


def connect(address, key_path, folder):
    """The trusted side's end: a stream with `read` and `send`."""
    host, port = address.rsplit(":", 1)
    context = tls_context(ssl.PROTOCOL_TLS_CLIENT, key_path, folder)
    return _stream(context.wrap_socket(socket.create_connection((host, int(port)))))


def serve(listener, key_path, folder, converse, pool):
    """Gives each connection to `converse` on a thread of `pool`, until the listener is shut."""
    context = tls_context(ssl.PROTOCOL_TLS_SERVER, key_path, folder)

    def run(connection):
        try:
            with _stream(context.wrap_socket(connection, server_side=True)) as stream:
                return converse(stream)
        except (ConnectionError, ssl.SSLEOFError):  # a run may end at any time
            return []

    conversations = []
    while True:
        try:
            conversations.append(pool.submit(run, listener.accept()[0]))
        except OSError:
            return [conversation.result() for conversation in conversations]


@contextmanager
def stand_in_worker(key_path, folder, converse):
    """Yields an address, and a list that ends up with what `converse` returned for each link."""
    results = []
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(16) as pool:
        served = pool.submit(serve, listener, key_path, folder, converse, pool)
        try:
            yield f"127.0.0.1:{listener.getsockname()[1]}", results
        finally:
            listener.shutdown(socket.SHUT_RDWR)
        results += served.result()
