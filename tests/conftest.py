import logging
import os

import pytest

from lexbatch.report import background, page

# Arrow's S3 client would otherwise ask the EC2 metadata address for credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def no_report(monkeypatch):
    """Figures take most of a small run's time."""
    monkeypatch.setattr(page, "write_report", lambda *arguments: None)
    monkeypatch.setattr(background, "_start", lambda: None)


@pytest.fixture(autouse=True)
def no_note_on_compiling(monkeypatch):
    """Which test is the first to compile depends on their order."""
    monkeypatch.setattr(
        logging.getLogger("lexbatch.compiled"), "filters", [lambda record: "Compiling" not in record.msg]
    )
