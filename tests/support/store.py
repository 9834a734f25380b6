"""moto's S3 behind a gate that counts requests and bytes, and can delay, refuse or break off answers.

As a program it takes the address and the port to listen on. /_gate reads the counts, and sets the faults.
"""

import itertools
import json
import logging
import os
import socket
import sys
import time
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path

import fsspec

from tests.support.processes import running, wait_for
from tests.support.scans import contents

SECRET = "a-secret-that-must-not-show"


def use_dummy_credentials():
    """And look up no real ones. Call it before any client library is loaded."""
    os.environ.pop("AWS_PROFILE", None)
    os.environ.update(
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        NO_GCE_CHECK="true",
        GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
    )


def gate(endpoint, **faults):
    """The requests since the last call, each as [address, method, path, bytes]. `faults` hold from now on."""
    request = urllib.request.Request(f"{endpoint}/_gate", json.dumps(faults).encode())
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as answer:
        return json.load(answer)


def is_listening(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextmanager
def serving(command, **options):
    """Yields the port on loopback, of which `command` makes the server's arguments."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    with running(*command(port), **options):
        wait_for(lambda: is_listening("127.0.0.1", port))
        yield port


@contextmanager
def object_store(**environment):
    """Yields its endpoint."""
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | environment}
    with serving(lambda port: (sys.executable, "-m", __spec__.name, "127.0.0.1", port), **options) as port:
        yield f"http://127.0.0.1:{port}"


class Bucket:
    def __init__(self, endpoint):
        self.options = {"endpoint_url": endpoint, "key": "dummy-key", "secret": SECRET}
        self.system, self.name = fsspec.filesystem("s3", use_listings_cache=False, **self.options), uuid.uuid4().hex
        self.system.mkdir(self.name)
        self.url = f"s3://{self.name}"

    def put(self, path, name, **options):
        for file, content in (contents(path) if path.is_dir() else {"": contents(path)}).items():
            self.system.pipe_file(f"{self.name}/{name}/{file}".replace(os.sep, "/").rstrip("/"), content, **options)
        return f"{self.url}/{name}"

    def contents(self, name):
        found = self.system.find(f"{self.name}/{name}")
        return {key.removeprefix(f"{self.name}/{name}").lstrip("/"): self.system.cat_file(key) for key in found}


def serve(host, port):
    from moto.server import create_backend_app
    from werkzeug.serving import run_simple
    from werkzeug.wrappers import Request, Response

    store, seen, faults, numbers = create_backend_app("s3"), [], {}, itertools.count(1)

    @Request.application
    def application(request):
        if request.path == "/_gate":
            faults.clear()
            faults.update(json.loads(request.get_data()))
            answer, seen[:] = Response(json.dumps(seen)), []
            return answer
        number = next(numbers)
        if request.path.endswith(faults.get("only", "")) and faults.get("method") in (None, request.method):
            time.sleep(faults.get("delay", 0))
        is_denied = request.method == "PUT" and request.path.endswith(tuple(faults.get("deny", ())))
        if is_denied or not number % faults.get("refuse_every", sys.maxsize):
            request.get_data()
            code, status = ("AccessDenied", 403) if is_denied else ("SlowDown", 503)
            return Response(f"<Error><Code>{code}</Code></Error>", status)
        if os.environ.get("WITHOUT_CONDITIONS") and "If-None-Match" in request.headers and request.method == "PUT":
            request.get_data()
            return Response("<Error><Code>NotImplemented</Code></Error>", 501)
        answer = Response.from_app(store, request.environ, buffered=True)
        content = answer.get_data()
        seen.append([request.remote_addr, request.method, request.path, len(content) + (request.content_length or 0)])
        if request.method == "GET" and len(content) > 2000 and not number % faults.get("drop_every", sys.maxsize):

            def half():
                yield content[: len(content) // 2]
                request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)

            return Response(half(), answer.status, answer.headers)
        return answer

    logging.disable()
    run_simple(host, port, application, threaded=True)


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
