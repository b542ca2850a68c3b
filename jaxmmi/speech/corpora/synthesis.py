"""Synthetic connected speech: letters and digits from a formant synthesiser.

It is hard for an HMM as real speech is: phones bend towards their neighbours, speakers differ,
and each token of a phone misses its target for all of its frames at once.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

RATE = 16_000

COARTICULATION_FRAMES = 2.5  # deviation of the Gaussian that smooths the formant tracks


class Variability(NamedTuple):
    """What makes the speech hard. Raising a spread, or lowering the ratios, makes more errors."""

    speaker_spread: float = 0.08  # deviation of the log of a speaker's formant frequencies
    token_spread: float = 0.09  # the same for each spoken phone
    snr_db: tuple[float, float] = (6.0, 18.0)  # range of the speakers' ratios of speech to noise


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

_HOP = RATE // 100
_BANDWIDTHS = (90, 130, 220)
_FORMANT_GAINS = (1.0, 0.6, 0.35)
_PAUSE_CHANCE = 0.2
_LEVEL = 0.05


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
