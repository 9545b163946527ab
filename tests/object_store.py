"""An S3 server on loopback, which can be made to fail."""

import logging
import threading
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_CODES = {503: "SlowDown", 404: "NoSuchUpload", 408: "Timeout", 409: "OperationAborted"}


@dataclass
class Store:
    bucket: Any = None
    fails: Callable[[str, str], bool] = lambda method, path: False  # whether a request gets `status`
    status: int = 503
    loses_reply: bool = False  # Such a request is carried out all the same.
    failed: int = 0

    def uri(self, name="run", credentials=""):
        return f"s3://{credentials}{self.bucket.name}/{name}"

    def contents(self):
        return {entry.key: entry.get()["Body"].read() for entry in self.bucket.objects.all()}


@contextmanager
def serving(monkeypatch):
    import boto3
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    store, s3 = Store(), DomainDispatcherApplication(create_backend_app)

    def application(request, respond):
        if not store.fails(request["REQUEST_METHOD"], request["PATH_INFO"]):
            return s3(request, respond)
        store.failed += 1
        if store.loses_reply:
            list(s3(request, lambda *reply: None))
        respond(f"{store.status} Failed", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{_CODES[store.status]}</Code><Message>Try later.</Message></Error>".encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.port}", "ACCESS_KEY_ID": "id", "SECRET_ACCESS_KEY": "secret"}
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    store.bucket = boto3.resource("s3").create_bucket(Bucket=f"runs-{server.port}")
    try:
        yield store
    finally:
        server.shutdown()
        server.server_close()
