import logging
import sys
from dataclasses import dataclass

import pytest

from dcdispatch.cli.app import main


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    logger = logging.getLogger("dcdispatch")
    logger.handlers, logger.propagate = [logging.NullHandler()], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process. An exception that escapes it fails the test."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dcdispatch", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Finished(ended.value.code or 0, *capsys.readouterr())

    return run
