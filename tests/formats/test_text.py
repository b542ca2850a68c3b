import bz2
import gzip
import lzma
import random
import tracemalloc
import unicodedata

import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats import text

CLEAN = "café  l’été\n\n\tnaïve \nend"


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        b"\xfe\xff" + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        unicodedata.normalize("NFD", CLEAN).encode(),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        lzma.compress(CLEAN.encode()),
        bz2.compress(CLEAN.encode()),
    ],
)
def test_every_form_gives_the_same_lines(tmp_path, data):
    (tmp_path / "f.gz").write_bytes(data)
    assert list(text.read_lines(tmp_path / "f.gz")) == [
        (1, "café  l’été"),
        (3, "naïve"),
        (4, "end"),
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (lzma.compress(CLEAN.encode())[:-20], "cut short"),
        (bz2.compress(CLEAN.encode())[:-9], "cut short"),
        (b"BZh91AY&SY" + b"x" * 50, "damaged"),
        (b"PK\x03\x04\x14\0", "zip"),
        (b"\x1f\x8bnot really gzip", "damaged"),
        (CLEAN.encode() + b"\xc3", "line 4: is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "line 4: is not UTF-8 or UTF-16"),
        (b"one\ntwo\0\0\0\0", "line 2: holds binary data"),
        (b"one\n\x81", "line 2: is not UTF-8"),
    ],
)
def test_broken_files_are_refused(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        text.read_text(tmp_path / "f")


def test_missing_files_and_folders_are_refused(tmp_path):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            text.read_bytes(path)


def test_the_limit_is_on_the_decompressed_size(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    (tmp_path / "f").write_bytes(gzip.compress(b"a" * 1001))
    with pytest.raises(InputError, match="limit"):
        text.read_bytes(tmp_path / "f")


def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 1 << 12)
    monkeypatch.setattr(text, "_HELD", 1 << 14)
    monkeypatch.setattr(text, "MAX_BYTES", 1 << 23)
    varied = random.Random(0).randbytes(1 << 22).hex().encode()
    cases = {
        "limit of 8 MiB": gzip.compress(varied + b"a", 1),
        "holds more": varied + b"a",
        "500 times its size": gzip.compress(b"a" * (1 << 23)),
    }
    for message, data in cases.items():
        (tmp_path / "f").write_bytes(data)
        tracemalloc.start()
        with pytest.raises(InputError, match=message):
            text.read_bytes(tmp_path / "f")
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < 1 << 22  # half of the file; the decompressor alone takes 1 MiB
    (tmp_path / "f").write_bytes(gzip.compress(varied, 1))
    assert text.read_bytes(tmp_path / "f") == varied


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("příliš často", "cp1250"),
        ("“ação…” hyvää", "cp1252"),
        ("cafe", "utf-16-le"),
        ("café", "utf-32"),
        ("чай и дом", "cp1251"),
        ("чай и дом", "koi8-r"),
        ("καλή μέρα", "cp1253"),
        ("喝茶 回家", "gbk"),
        ("喝茶 回家", "big5"),
        ("おちゃ を のむ", "shift_jis"),
        ("お茶 を 飲む", "euc_jp"),
        ("お茶 を 飲む", "iso2022_jp"),
        ("안녕 하세요", "euc_kr"),
    ],
)
def test_other_encodings_are_refused_until_their_encoding_is_named(
    tmp_path, monkeypatch, words, encoding
):
    (tmp_path / "f").write_bytes(f"u1 {words}".encode(encoding))
    with pytest.raises(InputError, match="line 1: .*--encoding"):
        text.read_text(tmp_path / "f")
    with text.encoded_as(encoding):
        assert text.read_text(tmp_path / "f") == text.read_head(tmp_path / "f") == f"u1 {words}"
    monkeypatch.setenv("JAXMMI_ENCODING", encoding)
    assert text.read_text(tmp_path / "f") == f"u1 {words}"
    (tmp_path / "f").write_bytes(words.encode())
    assert text.read_text(tmp_path / "f") == words


def test_an_unknown_encoding_is_refused():
    with pytest.raises(InputError, match="'klingon' is not a known"), text.encoded_as("klingon"):
        pass
