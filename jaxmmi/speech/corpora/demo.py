"""The `demo` corpus: synthetic speech, written in LibriSpeech's layout."""

import hashlib
import io
import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from jaxmmi.speech.cache import cached_folder
from jaxmmi.speech.corpora import synthesis
from jaxmmi.speech.corpora.layouts import SYNTHETIC
from jaxmmi.speech.files import write_bytes, write_text

logger = logging.getLogger(__name__)

_SECONDS_PER_SPEAKER = 15


class Design(NamedTuple):
    """A synthetic corpus, apart from its size and its seed."""

    shares: tuple[float, float, float] = (4 / 6, 1 / 6, 1 / 6)  # for train, dev and test
    variability: synthesis.Variability = synthesis.Variability()


# No training removes the errors of phones that miss their targets at random. So the demo's errors
# come more from uneven noise, which the HMMs model wrongly, and which leaves MMI work to do.
# Its test set is large enough for the gain to be significant.
_DEMO = Design((1 / 2, 1 / 8, 3 / 8), synthesis.Variability(token_spread=0.03, snr_db=(-6.0, 24.0)))


def demo_corpus(design: Design = _DEMO) -> Path:
    """The folder of the corpus, which is synthesised on first use."""
    # Named after the code that makes it, so that no version reads another's corpus.
    code = Path(synthesis.__file__).read_bytes() + Path(__file__).read_bytes()
    name = f"demo-{hashlib.sha256(code + repr(design).encode()).hexdigest()[:8]}"
    return cached_folder(name, lambda folder: write_demo(folder, design=design))


def write_demo(
    folder: Path, seed: int = 0, minutes: float = 12.0, design: Design | None = None
) -> None:
    """Write about `minutes` of speech in all. By default two thirds of it are to train on."""
    design = design or Design()
    logger.info("Synthesising %g minutes of speech", minutes)
    speaker = 100
    for split, share in zip(("train", "dev", "test"), design.shares, strict=True):
        seconds = 60 * minutes * share
        speakers = max(1, round(seconds / _SECONDS_PER_SPEAKER))
        for _ in range(speakers):
            speaker += 1
            _write_speaker(folder / split, speaker, seconds / speakers, seed, design.variability)
    entries = synthesis.PRONUNCIATIONS.items()
    lexicon = "".join(f"{word} {phones}\n" for word, variants in entries for phones in variants)
    write_text(folder / "lexicon.txt", lexicon)
    write_text(folder / SYNTHETIC, f"Not real speech: jaxmmi synthesised it from seed {seed}.\n")


def _write_speaker(
    split: Path, speaker: int, seconds: float, seed: int, variability: synthesis.Variability
) -> None:
    random = np.random.default_rng([seed, speaker])
    voice = synthesis.draw_voice(random, variability)
    chapter = split / str(speaker) / "1"
    lines: list[str] = []
    while seconds > 0:
        identifier = f"{speaker}-1-{len(lines):04d}"
        words = synthesis.draw_sentence(random)
        samples = synthesis.speak(words, voice, random)
        wav = io.BytesIO()
        soundfile.write(wav, samples, synthesis.RATE, format="WAV")
        write_bytes(chapter / f"{identifier}.wav", wav.getvalue())
        lines.append(f"{identifier} {' '.join(words)}\n")
        seconds -= len(samples) / synthesis.RATE
    write_text(chapter / f"{speaker}-1.trans.txt", "".join(lines))
