"""What every command shares: the version, URLs, and output that cannot be written."""

import subprocess
import tomllib
from functools import partial
from pathlib import Path

import pytest
from command_line import COMMAND, jaxmmi

from jaxmmi import InputError, sweep, train
from jaxmmi.speech.cache import cache_folder


def test_the_version_and_the_place_of_the_cache(capsys):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for flag, expected in [("--version", f"jaxmmi {project['version']}\n"), ("-h", cache_folder())]:
        with pytest.raises(SystemExit, match="0"):
            jaxmmi(flag)
        assert str(expected) in capsys.readouterr().out


@pytest.mark.parametrize(
    "words",
    [
        "train --corpus demo --out gs://bucket/run",
        "train --corpus demo --out=gs://bucket/run",
        "train --corpus gs://bucket/run --out run",
        "train --corpus demo --out run train.init=gs://bucket/run",
        "decode --model gs://bucket/run a.wav",
    ],
)
def test_a_url_is_refused_at_once(tmp_path, monkeypatch, capsys, words):
    monkeypatch.chdir(tmp_path)
    assert jaxmmi(*words.split()) == 2
    assert capsys.readouterr().err.startswith("jaxmmi: gs://bucket/run: is a URL")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("call", [train, partial(sweep, runs={"a": {}})])
def test_python_refuses_a_url_too(tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="s3://bucket/run: is a URL"):
        call(tmp_path, "s3://bucket/run")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("options", [["--json"], []])
def test_a_full_disk_under_standard_output(tmp_path, options):
    (words := tmp_path / "words.txt").write_text("a ONE\nb TWO\n")
    with Path("/dev/full").open("w") as full:
        command = *COMMAND, "score", words, words, *options
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.stderr == "jaxmmi: the output cannot be written: No space left on device\n"
    assert done.returncode == 2
