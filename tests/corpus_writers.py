"""Writing the same utterances in each layout, as that layout's own tools would."""

import csv
import gzip
import json
import shutil
import struct
from collections import defaultdict

import numpy as np
import soundfile

from jaxmmi.speech.utterances import SPLITS


def make(root, files, audio=()):
    """Text files by their names, and empty files in place of audio."""
    for name, content in (dict.fromkeys(audio, "") | files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def ark(matrices):
    """Kaldi's binary archive of floats, and the byte at which each matrix starts."""
    data, starts = b"", {}
    for name, matrix in matrices.items():
        data += name.encode() + b" "
        starts[name] = len(data)
        data += b"\0BFM " + struct.pack("<bibi", 4, len(matrix), 4, matrix.shape[1])
        data += matrix.astype("<f4").tobytes()
    return data, starts


def recording(name, file, channels=(0,), **more):
    source = {"type": "file", "channels": list(channels), "source": str(file)}
    return {"id": name, "sources": [source], "sampling_rate": 16000, **more}


def _copy(utterance, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(utterance.audio, target)


def _joined(utterances, folder):
    """One FLAC file for each speaker, and each utterance's start and length in it."""
    folder.mkdir(parents=True, exist_ok=True)
    spoken, times = defaultdict(list), {}
    for each in utterances:
        samples, rate = soundfile.read(each.audio, dtype="int16")
        times[each.id] = sum(map(len, spoken[each.speaker])) / rate, len(samples) / rate
        spoken[each.speaker].append(samples)
    for speaker, parts in spoken.items():
        soundfile.write(folder / f"{speaker}.flac", np.concatenate(parts), rate)
    return list(spoken), times


def _sphinx(root, split, utterances):
    for each in utterances:
        _copy(each, root / "wav" / each.speaker / f"{each.id}.wav")
    return {
        f"etc/x_{split}.fileids": lines([f"{u.speaker}/{u.id}"] for u in utterances),
        f"etc/x_{split}.transcription": lines(
            ["<s>", *u.words, "</s>", f"({u.id})"] for u in utterances
        ),
    }


def _kaldi(root, split, utterances):
    speakers, times = _joined(utterances, root / "audio")
    return {
        f"data/{split}/wav.scp": lines([s, f"flac -cds audio/{s}.flac |"] for s in speakers),
        f"data/{split}/segments": lines(
            [u.id, u.speaker, times[u.id][0], sum(times[u.id])] for u in utterances
        ),
        f"data/{split}/text": lines([u.id, *u.words] for u in utterances),
        f"data/{split}/utt2spk": lines([u.id, u.speaker] for u in utterances),
    }


def _lhotse(root, split, utterances):
    speakers, times = _joined(utterances, root / "audio")
    recordings = [recording(s, root / "audio" / f"{s}.flac") for s in speakers]
    supervisions = [
        {"id": u.id, "recording_id": u.speaker, "start": times[u.id][0]}
        | {"duration": times[u.id][1], "channel": 0, "text": " ".join(u.words)}
        | {"speaker": u.speaker}
        for u in utterances
    ]
    return {
        f"x_{kind}_{split}.jsonl.gz": gzip.compress(json_lines(records).encode())
        for kind, records in {"recordings": recordings, "supervisions": supervisions}.items()
    }


def _table(root, split, utterances):
    for each in utterances:
        _copy(each, root / "clips" / f"{each.id}.wav")
    with (root / f"{split}.tsv").open("w", newline="") as file:
        rows = ([u.speaker, f"{u.id}.wav", " ".join(u.words).capitalize()] for u in utterances)
        csv.writer(file, delimiter="\t").writerows([["client_id", "path", "sentence"], *rows])
    return {}


def _plain(root, split, utterances):
    for each in utterances:
        _copy(each, root / split / each.speaker / f"{each.id}.wav")
    return {f"{split}/{u.speaker}/{u.id}.txt": " ".join(u.words) for u in utterances}


WRITERS = {"sphinx": _sphinx, "kaldi": _kaldi, "lhotse": _lhotse, "table": _table, "plain": _plain}


def write_corpus(root, corpus, layout):
    for split in SPLITS:
        make(root, WRITERS[layout](root, split, getattr(corpus, split)))
    lexicon = "etc/x.dic" if layout == "sphinx" else "lexicon.txt"
    return make(root, {lexicon: corpus.lexicon.read_text()})
