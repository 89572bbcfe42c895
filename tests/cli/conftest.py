import shutil
from importlib import resources

import pytest

from lleest.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sunspots.toml", "sunspots.csv"):
        shutil.copy(resources.files("lleest.datasets") / name, name)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run
