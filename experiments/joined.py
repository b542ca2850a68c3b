"""Join recordings of single words into strings, as a corpus for `experiments.schlueter1998`.

WORDS holds WORD/SPEAKER_*.wav, as does dataset/ in the Arabic Speech Commands of Ghandoura, Hjabo
and Al Dakkak (2021). The speech is real, but nothing is coarticulated across the joins.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

Samples = Float[np.ndarray, " samples"]

RATE = 16_000
_LONGEST = 7  # words in a string
_UNITS = "A B C D"  # twelve states a word, as the paper has on average
_FRAME, _MARGIN = RATE // 100, 5  # samples, and the frames kept on each side of the speech
_SPEECH = 10**-2.5  # of the loudest frame's power


def read(path: Path) -> Samples:
    samples, rate = soundfile.read(path)
    if rate != RATE or samples.ndim != 1:
        raise SystemExit(f"{path}: must have one channel at {RATE} Hz")
    return samples


def join(clips: Sequence[Samples]) -> Samples:
    """Put clips end to end, without the silence that lies between them."""
    parts = []
    for number, clip in enumerate(clips):
        power = np.square(clip[: len(clip) // _FRAME * _FRAME]).reshape(-1, _FRAME).mean(axis=1)
        first, last = np.flatnonzero(power >= _SPEECH * power.max())[[0, -1]]
        start = max(first - _MARGIN, 0) * _FRAME if number else 0
        end = (last + 1 + _MARGIN) * _FRAME if number < len(clips) - 1 else None
        parts.append(clip[start:end])
    return np.concatenate(parts)


def with_noise(speech: Samples, noise: Samples, snr: float, start: int) -> Samples:
    """Add the noise from `start` on, at `snr` decibels below the whole string."""
    noise = noise.take(start + np.arange(len(speech)), mode="wrap")
    noisy = speech + noise * np.sqrt(speech @ speech / (noise @ noise) / 10 ** (snr / 10))
    return noisy / max(np.abs(noisy).max(), 1)


def write_corpus(folders: Sequence[Path], out: Path, noises: Sequence[Samples], snr: float) -> None:
    """Use each recording once. The strings are the same with any noise."""
    order, of_noise = np.random.default_rng(0).spawn(2)
    words = {folder: folder.name.replace(" ", "_") for folder in folders}
    by_speaker = defaultdict(list)
    for path in sorted(path for folder in folders for path in folder.glob("*.wav")):
        by_speaker[path.name.partition("_")[0]].append(path)
    for speaker, paths in by_speaker.items():
        (out / speaker).mkdir(parents=True)
        ends = order.integers(1, _LONGEST + 1, len(paths)).cumsum()
        strings = np.split(order.permutation(len(paths)), ends[ends < len(paths)])
        for number, string in enumerate(strings):
            samples, path = join([read(paths[n]) for n in string]), out / speaker / f"{number:03}"
            if noises:
                noise = noises[int(of_noise.integers(len(noises)))]
                samples = with_noise(samples, noise, snr, int(of_noise.integers(len(noise))))
            soundfile.write(path.with_suffix(".wav"), samples, RATE)
            text = " ".join(words[paths[n].parent] for n in string)
            path.with_suffix(".txt").write_text(text, "utf-8")
    (out / "lexicon.txt").write_text("".join(f"{x} {_UNITS}\n" for x in words.values()), "utf-8")
    flat = [f"{-math.log10(len(words) + 1):.4f} {word}" for word in ("</s>", *words.values())]
    arpa = ["\\data\\", f"ngram 1={len(flat) + 1}", "", "\\1-grams:", "-99 <s>", *flat, "\\end\\\n"]
    (out / "flat.arpa").write_text("\n".join(arpa), "utf-8")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.joined", description=__doc__)
    parser.add_argument("words", type=Path, metavar="WORDS")
    parser.add_argument("--out", required=True, type=Path, help="a new folder")
    parser.add_argument("--only", metavar="WORD,WORD", help="by default, all the words")
    parser.add_argument("--noise", type=Path, nargs="+", default=(), help="recordings to add")
    parser.add_argument("--snr", type=float, default=10.0, help="in decibels; 10 by default")
    arguments = parser.parse_args(argv)
    folders = sorted({path.parent for path in arguments.words.glob("*/*.wav")})
    if arguments.only:
        folders = [arguments.words / word for word in sorted(set(arguments.only.split(",")))]
    for folder in folders or [arguments.words]:
        if not folders or not any(folder.glob("*.wav")):
            parser.error(f"{folder} has no recordings laid out as WORD/SPEAKER_*.wav")
    if arguments.out.exists():
        parser.error(f"{arguments.out} exists; give a new folder")
    write_corpus(folders, arguments.out, [*map(read, arguments.noise)], arguments.snr)


if __name__ == "__main__":
    main()
