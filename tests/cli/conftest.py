import pytest

from onlinekf.cli import main


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for text in arguments for word in str(text).split()])
        out, err = capfd.readouterr()
        assert stop.value.code == code, err
        return out, err

    return call
