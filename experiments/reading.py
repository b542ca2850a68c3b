"""How reading time grows with size: synthetic files of a usual size, and of ten times that."""

import argparse
import gc
import json
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.formats.arpa import read_arpa, write_arpa
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.language.ngram import estimate

_RECORDINGS = 100  # which the utterances of a listing are segments of
_VOCABULARY = 20_000


def _sentences(count: int) -> list[list[str]]:
    ranks = np.random.default_rng(0).zipf(1.1, (count, 12)) % _VOCABULARY
    return [[f"W{rank}" for rank in row] for row in ranks.tolist()]


def _lexicon(folder: Path, words: int) -> Path:
    phones = np.random.default_rng(0).integers(40, size=(words, 6)).tolist()
    lines = (f"W{n} {' '.join(f'P{p}x' for p in row)}\n" for n, row in enumerate(phones))
    (folder / "lexicon.txt").write_text("".join(lines))
    return folder / "lexicon.txt"


def _arpa(folder: Path, sentences: int) -> Path:
    write_arpa(folder / "lm.arpa", estimate(_sentences(sentences), 3))
    return folder / "lm.arpa"


def _segments(folder: Path, count: int) -> list[dict]:
    for number in range(_RECORDINGS):
        (folder / f"{number}.wav").touch()
    return [
        {"id": f"u{n}", "recording_id": f"{n % _RECORDINGS}.wav", "start": n // _RECORDINGS}
        | {"duration": 1, "speaker": f"s{n // 100}", "text": " ".join(words)}
        for n, words in enumerate(_sentences(count))
    ]


def _kaldi(folder: Path, count: int) -> Path:
    rows = _segments(folder, count)
    forms = {"text": "{id} {text}", "utt2spk": "{id} {speaker}"}
    for name, form in (forms | {"segments": "{id} {recording_id} {start} -1"}).items():
        (folder / name).write_text("\n".join(form.format(**row) for row in rows))
    (folder / "wav.scp").write_text("".join(f"{n}.wav {n}.wav\n" for n in range(_RECORDINGS)))
    return folder


def _lhotse(folder: Path, count: int) -> Path:
    recordings = [
        {"id": f"{n}.wav", "sources": [{"type": "file", "channels": [0], "source": f"{n}.wav"}]}
        for n in range(_RECORDINGS)
    ]
    for name, rows in {"recordings": recordings, "supervisions": _segments(folder, count)}.items():
        (folder / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return folder


def _table(folder: Path, count: int) -> Path:
    rows = (",".join(map(str, row.values())) for row in _segments(folder, count))
    (folder / "train.csv").write_text("\n".join(["id,path,start,duration,speaker,text", *rows]))
    return folder


# Each kind's writer, its usual size, and its reader.
_KINDS: dict[str, tuple[Callable[[Path, int], Path], int, Callable[[Path], object]]] = {
    "lexicon": (_lexicon, 20_000, read_lexicon),
    "arpa": (_arpa, 10_000, read_arpa),
    "kaldi": (_kaldi, 5_000, read_corpus),
    "lhotse": (_lhotse, 5_000, read_corpus),
    "table": (_table, 5_000, read_corpus),
}


def _cpu_seconds(read: Callable[[Path], object], path: Path) -> float:
    gc.collect()
    start = time.process_time()
    read(path)
    return time.process_time() - start


def reading_growth(repeats: int = 3) -> dict[str, dict[str, float]]:
    """The least CPU time of each size, and their ratio for exactly ten times the bytes."""
    figures = {}
    for kind, (write, usual, read) in _KINDS.items():
        sizes, seconds = [], []
        for count in (usual, 10 * usual):
            with TemporaryDirectory() as folder:
                path = write(Path(folder), count)
                sizes.append(sum(file.stat().st_size for file in Path(folder).iterdir()))
                seconds.append(min(_cpu_seconds(read, path) for _ in range(repeats)))
        figures[kind] = {
            "usual_mb": sizes[0] / 1e6,
            "large_mb": sizes[1] / 1e6,
            "usual_cpu_s": seconds[0],
            "large_cpu_s": seconds[1],
            "growth": 10 * (seconds[1] / sizes[1]) / (seconds[0] / sizes[0]),
        }
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="read each file once, not three times")
    print(json.dumps(reading_growth(1 if parser.parse_args().quick else 3), indent=1))


if __name__ == "__main__":
    main()
