"""Credentials in a URI: never shown, and handed to Arrow whole."""

import random
from urllib.parse import quote, unquote, urlsplit

import pytest

from lexbatch.errors import InputError
from lexbatch.store.folder import Folder
from lexbatch.store.uri import for_arrow, without_secrets


@pytest.fixture(autouse=True)
def _nearby_store(monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-north-1")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:9")


def test_any_secret_is_dropped_from_view_and_reaches_arrow_whole():
    generator = random.Random(0)
    for _ in range(2000):
        secret = "".join(generator.choices("Q7//++@@::=#", k=generator.randint(1, 12)))
        for form in (secret, quote(secret, safe="")):
            for uri in (f"s3://id:{form}@bucket/run", f"s3://bucket/run?access_key=id&secret_key={form}"):
                assert without_secrets(uri) == "s3://bucket/run"
                assert without_secrets(f"output='{uri}','{uri}'") == "output='s3://bucket/run','s3://bucket/run'"
                parts = urlsplit(for_arrow(uri))
                assert parts.username == "id"
                assert unquote(parts.password) == secret
                assert parts.hostname == "bucket"
                assert parts.path == "/run"


@pytest.mark.parametrize(
    "text", ["outputs/a@b", "file:///a:b@c", "s3://bucket/run@2", "s3://bucket/a:b?region=x&scheme=http", "seed=1"]
)
def test_what_holds_no_secret_is_shown_as_it_is(text):
    assert without_secrets(text) == text


def test_harmless_settings_are_kept_for_the_command_that_continues():
    uri = "s3://id:a/b@bucket/run?region=x&session_token=c/d&endpoint_override=me:e@host:9"
    assert without_secrets(uri) == "s3://bucket/run?region=x&endpoint_override=host:9"


def test_arrow_opens_the_right_place():
    folder = Folder("s3://id:a/b+c@d:e@bucket/run/")
    assert folder.root == "bucket/run"
    assert folder.location == "s3://bucket/run/"
    assert folder.filesystem.region == "eu-north-1"
    assert Folder(folder.uri).uri == folder.uri


@pytest.mark.parametrize(
    "uri",
    [
        "s3://id:SEC/RET",
        "s3:/id:SEC/RET@bucket/run",
        "ss3://id:SEC/RET@bucket/run",
        "ss3://id:SEC'+RET@bucket/run",
        "s3://bucket/run?password=SEC/RET",
    ],
)
def test_a_uri_that_cannot_be_opened_is_refused_without_its_secret(uri):
    with pytest.raises(InputError, match="s3://bucket/name") as refusal:
        Folder(uri)
    assert "SEC" not in str(refusal.value)
    assert "RET" not in str(refusal.value)
