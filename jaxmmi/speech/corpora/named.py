"""Corpora that can be given by name. `an4` is downloaded, checked and cached."""

import hashlib
import logging
import os
import tarfile
import zlib
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import IO

from jaxmmi.errors import InputError
from jaxmmi.speech.cache import cached_folder
from jaxmmi.speech.files import find_files
from jaxmmi.speech.formats.audio import find_audio, read_audio
from jaxmmi.speech.formats.text import read_bytes

logger = logging.getLogger(__name__)

AN4_COMMIT = "b567d132f43304e70a2b2eca6077f22255311812"
AN4_URL = f"https://github.com/cmusphinx/an4/archive/{AN4_COMMIT}.tar.gz"
AN4_DIGEST = "b13d4f4f6632b885f0d9f8ac3a9ca7182183a84d5fe1b5df031cdf05adc239c7"

MAX_BYTES = 512 << 20
"""The most that the archive may hold. AN4 is under 100 MiB."""

_TIMEOUT_SECONDS = 30
_RATE = 16_000


def an4_corpus() -> Path:
    """Return the corpus's folder, fetched on first use from $JAXMMI_AN4_URL or else GitHub."""
    return cached_folder(f"an4-{AN4_COMMIT[:7]}", _fetch_an4)


def content_digest(root: Path) -> str:
    """Hash all that training reads from a Sphinx corpus.

    GitHub does not promise the same archive bytes twice. Hashing decoded samples also lets a
    mirror recode the audio without loss.
    """
    digest = hashlib.sha256()
    for path in find_files(root / "etc", (".fileids", ".transcription", ".dic", ".lm")):
        digest.update(path.name.encode() + read_bytes(path))
    for path in find_audio(root / "wav"):
        digest.update(path.relative_to(root).with_suffix("").as_posix().encode())
        digest.update(read_audio(path, _RATE).astype("<f4").tobytes())
    return digest.hexdigest()


def _fetch_an4(folder: Path) -> None:
    url = os.environ.get("JAXMMI_AN4_URL") or AN4_URL
    logger.info("Downloading AN4 (about 60 MB) from %s", url)
    with TemporaryFile() as archive:
        _download(url, archive)
        archive.seek(0)
        _unpack(archive, folder, url)
    wrong = f"does not hold AN4 as it is at commit {AN4_COMMIT[:7]}"
    try:
        digest = content_digest(folder)
    except InputError as error:
        raise InputError(f"{wrong} ({error})", url) from error
    if digest != AN4_DIGEST:
        raise InputError(f"{wrong} (the digest of its contents differs)", url)


def _download(url: str, file: IO[bytes]) -> None:
    import pooch  # slow to import

    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS, chunk_size=1 << 16)(url, file, None)
    except OSError as error:  # as are those of requests, which pooch uses
        cause = f"cannot be downloaded ({error}); give a copy's path, or set JAXMMI_AN4_URL"
        raise InputError(cause, url) from error


def _unpack(file: IO[bytes], folder: Path, url: str) -> None:
    """Write the archive's files into `folder`, without the one folder that holds them all.

    pooch's own unpacker lets an entry escape its folder on Python 3.11.
    """
    size = 0
    try:
        with tarfile.open(fileobj=file) as archive:
            for member in archive:
                name = PurePosixPath(member.name)
                if name.is_absolute() or ".." in name.parts or member.issym() or member.islnk():
                    raise InputError(f"the archive has an unsafe entry, {member.name}", url)
                size += member.size
                if size > MAX_BYTES:
                    raise InputError(f"unpacks to over the limit of {MAX_BYTES >> 20} MiB", url)
                if member.isfile() and len(name.parts) > 1:
                    inner = member.replace(name="/".join(name.parts[1:]))
                    archive.extract(inner, folder, filter="data")
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise InputError("the download was cut off, or is not a tar archive", url) from error


def locate_corpus(name_or_path: str) -> Path:
    """The folder of a corpus. A path that exists wins over a name."""
    path = Path(name_or_path).expanduser()
    if name_or_path and path.exists():
        return path
    from jaxmmi.speech.corpora.demo import demo_corpus  # slow, and decoding does without it

    named = {"demo": demo_corpus, "an4": an4_corpus}
    if name_or_path in named:
        return named[name_or_path]()
    raise InputError(f"no such folder, and not a named corpus ({', '.join(named)})", name_or_path)
