import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import soundfile

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora import named
from jaxmmi.speech.corpora.layouts import read_corpus


def small_corpus(level=0.25, container="wav"):
    audio = io.BytesIO()
    soundfile.write(audio, np.full(800, level), 16000, format=container)
    return {
        "an4/etc/an4_train.fileids": b"ann/a\n",
        "an4/etc/an4_train.transcription": b"YES (a)\n",
        f"an4/wav/ann/a.{container}": audio.getvalue(),
    }


def archive(files):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return data.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(self.server.status)
        if self.server.length:
            self.send_header("Content-Length", str(self.server.length))
        self.end_headers()
        self.wfile.write(self.server.body)


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Set what a server on loopback answers. The small corpus stands in for AN4."""
    for name, content in small_corpus(container="flac").items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(named, "AN4_DIGEST", named.content_digest(tmp_path / "an4"))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("JAXMMI_AN4_URL", f"http://127.0.0.1:{server.server_port}/an4.tar.gz")
        monkeypatch.setenv("JAXMMI_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def answer(body, length=None, status=200):
            server.body, server.length, server.status = body, length, status

        yield answer
        server.shutdown()


GOOD = archive(small_corpus())


def test_the_corpus_is_downloaded_once(serve):
    serve(GOOD, len(GOOD))
    folder = named.an4_corpus()
    assert read_corpus(folder).train[0].words == ("YES",)
    serve(b"", status=404)
    assert named.an4_corpus() == folder


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        pytest.param((GOOD[:150], len(GOOD)), "cannot be downloaded.*IncompleteRead", id="cut"),
        pytest.param((GOOD[:-40],), "cut off", id="cut, with no length"),
        pytest.param((b"<html>Sign in</html>",), "not a tar archive", id="web page"),
        pytest.param((b"", None, 404), "404", id="not found"),
        pytest.param((archive(small_corpus(level=0.5)),), "digest", id="other samples"),
        pytest.param((archive({"an4/README": b""}),), "does not hold AN4", id="other files"),
        pytest.param((archive({"an4/../escaped": b""}),), "unsafe entry", id="escape"),
    ],
)
def test_a_bad_download_leaves_nothing_and_can_be_retried(serve, tmp_path, answer, message):
    serve(*answer)
    with pytest.raises(InputError, match=message):
        named.an4_corpus()
    assert all(path.suffix == ".lock" for path in (tmp_path / "cache").iterdir())
    serve(GOOD)
    assert len(read_corpus(named.an4_corpus()).train) == 1


def test_the_digest_is_that_of_an4(shared):
    assert named.content_digest(shared / "corpora/an4") == named.AN4_DIGEST
