"""The `demo` corpus: letters and digits from a formant synthesiser, in LibriSpeech's layout.

It is hard for an HMM as real speech is: phones bend towards their neighbours, speakers differ,
and each token of a phone misses its target for all of its frames at once.
"""

import hashlib
import io
import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import soundfile
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from jaxmmi.cache import cached_folder
from jaxmmi.datasets import demo as synthesis
from jaxmmi.files import write_bytes, write_text
from jaxmmi.formats.corpora.layouts import SYNTHETIC

RATE = 16_000

COARTICULATION_FRAMES = 2.5  # deviation of the Gaussian that smooths the formant tracks


PRONUNCIATIONS = {
    "A": ("EY", "AH"),
    "B": ("B IY",),
    "C": ("S IY",),
    "D": ("D IY",),
    "E": ("IY",),
    "F": ("EH F",),
    "K": ("K EY",),
    "M": ("EH M",),
    "N": ("EH N",),
    "P": ("P IY",),
    "S": ("EH S",),
    "T": ("T IY",),
    "V": ("V IY",),
    "Z": ("Z IY", "Z EH D"),
    "OH": ("OW",),
    "ZERO": ("Z IY R OW", "Z IH R OW"),
    "ONE": ("W AH N",),
    "TWO": ("T UW",),
    "THREE": ("TH R IY",),
    "FOUR": ("F OW R", "F OW"),
    "FIVE": ("F AY V",),
    "SIX": ("S IH K S",),
    "SEVEN": ("S EH V AH N",),
    "EIGHT": ("EY T",),
    "NINE": ("N AY N",),
}

_HOP = RATE // 100
_BANDWIDTHS = (90, 130, 220)
_FORMANT_GAINS = (1.0, 0.6, 0.35)
_PAUSE_CHANCE = 0.2
_LEVEL = 0.05

logger = logging.getLogger(__name__)

_SECONDS_PER_SPEAKER = 15


class Variability(NamedTuple):
    """What makes the speech hard. Raising a spread, or lowering the ratios, makes more errors."""

    speaker_spread: float = 0.08  # deviation of the log of a speaker's formant frequencies
    token_spread: float = 0.09  # the same for each spoken phone
    snr_db: tuple[float, float] = (6.0, 18.0)  # range of the speakers' ratios of speech to noise


class _Sound(NamedTuple):
    """A steady stretch of a phone."""

    formants: tuple[int, int, int]  # in Hz
    voicing: float
    friction: float
    frames: float


def _vowel(*targets: tuple[int, int, int]) -> tuple[_Sound, ...]:
    return tuple(_Sound(formants, 1.0, 0.0, 12 / len(targets)) for formants in targets)


def _stop(formants: tuple[int, int, int], voiced: bool) -> tuple[_Sound, ...]:
    closure = _Sound(formants, 0.1 * voiced, 0.0, 4)
    return closure, _Sound(formants, 0.3 * voiced, 0.4, 2 if voiced else 4)


_PHONES = {
    "AH": _vowel((620, 1200, 2500)),
    "AY": _vowel((720, 1200, 2500), (400, 1950, 2600)),
    "EH": _vowel((540, 1800, 2500)),
    "EY": _vowel((480, 1900, 2500), (330, 2200, 2800)),
    "IH": _vowel((400, 1950, 2550)),
    "IY": _vowel((280, 2250, 3000)),
    "OW": _vowel((540, 1000, 2400), (430, 850, 2350)),
    "UW": _vowel((310, 900, 2250)),
    "R": (_Sound((330, 1100, 1500), 0.7, 0.0, 7),),
    "W": (_Sound((300, 650, 2200), 0.6, 0.0, 7),),
    "M": (_Sound((270, 1050, 2200), 0.4, 0.0, 8),),
    "N": (_Sound((270, 1500, 2600), 0.4, 0.0, 8),),
    "F": (_Sound((400, 1200, 4000), 0.0, 0.2, 9),),
    "V": (_Sound((300, 1200, 3600), 0.3, 0.15, 7),),
    "TH": (_Sound((400, 1600, 4800), 0.0, 0.2, 9),),
    "S": (_Sound((400, 3800, 5600), 0.0, 0.5, 10),),
    "Z": (_Sound((300, 3400, 5400), 0.25, 0.35, 8),),
    "B": _stop((250, 1000, 2200), voiced=True),
    "P": _stop((400, 1000, 2200), voiced=False),
    "D": _stop((250, 1700, 3200), voiced=True),
    "T": _stop((400, 1700, 3600), voiced=False),
    "K": _stop((350, 2000, 2600), voiced=False),
}


class Voice(NamedTuple):
    formant_scales: Float[np.ndarray, " 3"]
    pitch: float
    slowness: float
    snr_db: float
    token_spread: float = Variability().token_spread


def draw_voice(random: np.random.Generator, variability: Variability | None = None) -> Voice:
    variability = variability or Variability()
    # The length of the vocal tract moves all formants together; its shape moves each a little.
    scales = np.exp(variability.speaker_spread * (random.normal() + 0.5 * random.normal(size=3)))
    pitch, slowness = random.uniform(90, 220), random.uniform(0.85, 1.2)
    return Voice(
        scales, pitch, slowness, random.uniform(*variability.snr_db), variability.token_spread
    )


def draw_sentence(random: np.random.Generator) -> list[str]:
    return random.choice(list(PRONUNCIATIONS), random.integers(3, 9)).tolist()


def speak(
    words: list[str], voice: Voice, random: np.random.Generator
) -> Float[np.ndarray, " samples"]:
    """The waveform of a sentence at `RATE`, with noise, in [-1, 1]."""
    sounds = _sounds(words, random)
    count = len(sounds)
    lengths = np.array([sound.frames for sound in sounds]) * random.lognormal(0, 0.2, count)
    frames = np.repeat(np.arange(count), np.ceil(lengths * voice.slowness).astype(int))

    targets = np.log(np.array([sound.formants for sound in sounds]) * voice.formant_scales)
    targets += random.normal(0, voice.token_spread, targets.shape)
    formants = np.exp(gaussian_filter1d(targets[frames], COARTICULATION_FRAMES, axis=0))
    levels = np.array([(sound.voicing, sound.friction) for sound in sounds])
    levels *= random.lognormal(0, 0.25, (count, 1))

    speech = _filter(
        _source(levels[frames], voice.pitch * random.lognormal(0, 0.05), random), formants
    )
    noise = random.standard_normal(len(speech), np.float32) * 10 ** (-voice.snr_db / 20)
    return (_LEVEL * (speech / speech.std() + noise)).clip(-1, 1)


def _sounds(words: list[str], random: np.random.Generator) -> list[_Sound]:
    def pause(frames: float) -> _Sound:
        return _Sound((500, 1500, 2500), 0.0, 0.0, frames)

    sounds = [pause(15)]
    for word in words:
        for phone in random.choice(PRONUNCIATIONS[word]).split():
            sounds += _PHONES[phone]
        if random.random() < _PAUSE_CHANCE:
            sounds.append(pause(10))
    return [*sounds, pause(15)]


def _source(
    levels: Float[np.ndarray, "frames 2"], pitch: float, random: np.random.Generator
) -> Float[np.ndarray, " samples"]:
    """Glottal pulses of falling pitch and white noise, each of unit power times its level."""
    voicing, friction = np.repeat(levels.T.astype(np.float32), _HOP, axis=1)
    source = friction * random.standard_normal(len(friction), np.float32)
    periods = RATE / pitch * np.linspace(0.9, 1.1, int(len(source) * pitch / RATE))
    pulses = np.cumsum(periods).astype(int)
    pulses = pulses[pulses < len(source)]
    source[pulses] += voicing[pulses] * np.sqrt(RATE / pitch)
    return source


def _filter(
    source: Float[np.ndarray, " samples"], formants: Float[np.ndarray, "frames 3"]
) -> Float[np.ndarray, " samples"]:
    """Shape each frame's spectrum with one resonance for each formant, then overlap and add."""
    window = np.hanning(2 * _HOP + 1)[:-1].astype(np.float32)
    frames = sliding_window_view(np.pad(source, _HOP // 2), 2 * _HOP)[::_HOP] * window
    hertz = scipy.fft.rfftfreq(2 * _HOP, 1 / RATE).astype(np.float32)
    resonances = zip(formants.T.astype(np.float32), _BANDWIDTHS, _FORMANT_GAINS, strict=True)
    envelope = sum(
        gain / (1 + ((hertz - track[:, None]) / width) ** 2) for track, width, gain in resonances
    )
    shaped = scipy.fft.irfft(scipy.fft.rfft(frames) * envelope)
    return (shaped[:-1, _HOP:] + shaped[1:, :_HOP]).ravel()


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
