"""Whisper's encoder (Radford et al., 2023) in JAX, and a cache of its outputs."""

import hashlib
import json
import logging
from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save
from scipy.fft import rfft

from jaxmmi import InputError, io

logger = logging.getLogger("jaxmmi.pretrained")

RATE, FFT, SHIFT = 16000, 400, 160
FRAMES_PER_SECOND = 50  # of the outputs; the spectrogram has twice as many
LAYERS_KEPT = 4
GROUP = 128  # utterances in a file of the cache
CONFIG, WEIGHTS, PREFIX = "config.json", "model.safetensors", "model.encoder."

Outputs = Float[np.ndarray, "frames layers width"]


class Whisper(eqx.Module):
    """The encoder. `weights` are named as in the file, and transposed."""

    weights: dict[str, Array]
    config: str = eqx.field(static=True)

    @staticmethod
    def load(name: str | Path) -> "Whisper":
        """Open a folder, or else download the model of that name from Hugging Face."""
        folder = Path(name) if Path(name).is_dir() else _download(str(name))
        try:
            config = (folder / CONFIG).read_text("utf-8")
            if (kind := json.loads(config).get("model_type")) != "whisper":
                raise InputError(f"the model's type is {kind}, and only whisper is read", name)
            with safe_open(folder / WEIGHTS, "numpy") as file:
                weights = {
                    key.partition("encoder.")[2]: jnp.asarray(file.get_tensor(key).T, jnp.float32)
                    for key in file.offset_keys()
                    if key.startswith((PREFIX, "encoder."))
                }
        except (OSError, ValueError, SafetensorError) as error:
            raise InputError(f"needs a whole {CONFIG} and {WEIGHTS}: {error}", name) from error
        if "conv1.weight" not in weights:
            raise InputError("has no weights of Whisper's encoder", folder / WEIGHTS)
        return Whisper(weights, config)

    def save(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        (folder / CONFIG).write_text(self.config, "utf-8")
        stored = {PREFIX + name: np.asarray(each).T.copy() for name, each in self.weights.items()}
        (folder / WEIGHTS).write_bytes(save(stored))

    @property
    def margin(self) -> int:
        """The outputs at each end of a window that lack context, and are dropped: 0.6 seconds."""
        return self.weights["embed_positions.weight"].shape[1] // 50

    @property
    def hop(self) -> int:
        """The outputs that each window gives."""
        return self.weights["embed_positions.weight"].shape[1] - 2 * self.margin

    def log_mels(self, samples: Float[np.ndarray, " samples"]) -> Float[np.ndarray, "frames mels"]:
        """Compute the spectrogram, with two frames for each output."""
        frames = 2 * -(-len(samples) // (2 * SHIFT))
        padded = np.pad(np.pad(samples, (0, FFT)), (FFT // 2, 0), "reflect")
        pieces = sliding_window_view(padded, FFT)[::SHIFT][:frames]
        power = np.abs(rfft(pieces * np.hanning(FFT + 1)[:-1].astype(np.float32))) ** 2
        filters = _mel_filters(self.weights["conv1.weight"].shape[1])
        logs = np.log10(np.maximum(power @ filters, 1e-10))
        return np.maximum(logs, logs.max() - 8) / 4 + 1

    def windows(
        self, mels: Float[np.ndarray, "frames mels"], count: int | None = None
    ) -> Float[np.ndarray, "count window mels"]:
        """Cut a spectrogram into windows that overlap by their margins, padded with silence."""
        hop, margin = 2 * self.hop, 2 * self.margin
        count = count or -(-len(mels) // hop)
        padding = [(margin, count * hop + margin - len(mels)), (0, 0)]
        padded = np.pad(mels, padding, constant_values=mels.min())
        return sliding_window_view(padded, hop + 2 * margin, axis=0)[::hop].swapaxes(1, 2)

    def __call__(self, window: Float[Array, "window mels"]) -> Float[Array, "hop layers width"]:
        """Give the outputs of the last `LAYERS_KEPT` layers, each frame's standardised."""
        config, hidden, outputs = json.loads(self.config), window, []
        for name, stride in ("conv1", 1), ("conv2", 2):
            padded = jnp.pad(hidden, [(1, 1), (0, 0)])
            taps = [padded[tap : tap + len(hidden) : stride] for tap in range(3)]
            hidden = _gelu(self._affine(name, jnp.hstack(taps)))
        hidden += self.weights["embed_positions.weight"].T
        # Fine-tuning then holds one layer's attention at a time.
        layer = jax.checkpoint(Whisper._layer, static_argnums=(1, 2))
        for number in range(config["encoder_layers"]):
            hidden = layer(self, f"layers.{number}.", config["encoder_attention_heads"], hidden)
            outputs.append(_standardise(hidden)[self.margin : self.margin + self.hop])
        return jnp.stack(outputs[-LAYERS_KEPT:], axis=1)

    def _layer(self, name: str, heads: int, hidden: Float[Array, "frames width"]) -> Array:
        normal = self._norm(name + "self_attn_layer_norm", hidden)
        parts = (self._affine(f"{name}self_attn.{part}_proj", normal) for part in "qkv")
        by_head = [part.reshape(len(hidden), heads, -1).swapaxes(0, 1) for part in parts]
        # One head at a time stays in a CPU's cache.
        attended = jax.lax.map(lambda each: _attend(*each), by_head).swapaxes(0, 1)
        hidden += self._affine(name + "self_attn.out_proj", attended.reshape(hidden.shape))
        inner = self._affine(name + "fc1", self._norm(name + "final_layer_norm", hidden))
        return hidden + self._affine(name + "fc2", _gelu(inner))

    def _affine(self, name: str, inputs: Array) -> Array:
        weight = self.weights[name + ".weight"].reshape(inputs.shape[1], -1)
        return inputs @ weight + self.weights.get(name + ".bias", 0)

    def _norm(self, name: str, inputs: Array) -> Array:
        return _standardise(inputs) * self.weights[name + ".weight"] + self.weights[name + ".bias"]


def _attend(query: Array, key: Array, value: Array) -> Float[Array, "frames size"]:
    logits = (query * query.shape[1] ** -0.5) @ key.T
    weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=1, keepdims=True)))
    return weights @ value / weights.sum(axis=1, keepdims=True)


def _gelu(inputs: Array) -> Array:
    return inputs * (0.5 + 0.5 * jax.lax.erf(inputs * 0.5**0.5))


def _standardise(inputs: Array) -> Array:
    return jax.nn.standardize(inputs, epsilon=1e-5)


@cache
def _mel_filters(mels: int) -> Float[np.ndarray, "bins mels"]:
    """Make triangles of unit area on Slaney's scale, which is linear up to 15 mels, at 1 kHz."""
    step = np.log(6.4) / 27
    pitch = np.linspace(0, 15 + np.log(RATE / 2000) / step, mels + 2)
    edges = 1000 * np.where(pitch < 15, pitch / 15, np.exp(step * (pitch - 15)))
    bins, corners = np.fft.rfftfreq(FFT, 1 / RATE), sliding_window_view(edges, 3)
    filters = [np.interp(bins, each, [0, 2 / (each[2] - each[0]), 0]) for each in corners]
    return np.array(filters, np.float32).T


def _download(name: str) -> Path:
    try:
        from huggingface_hub import snapshot_download
    except ImportError as error:
        remedy = "to download a model, pip install 'jaxmmi[pretrained]'"
        raise InputError(f"no such folder; {remedy}", name) from error
    try:
        return Path(snapshot_download(name, allow_patterns=[CONFIG, WEIGHTS]))
    except (OSError, ValueError) as error:
        cause = f"no such folder, and Hugging Face gave no such model: {error}"
        raise InputError(cause, name) from error


def digest(*parts: object) -> str:
    content = hashlib.sha256()
    for part in jax.tree.leaves(parts):
        is_array = eqx.is_array(part)
        content.update(np.asarray(part).tobytes() if is_array else ascii(part).encode() + b" ")
    return content.hexdigest()[:24]


@eqx.filter_jit
def _encode_window(encoder: Whisper, window: Array) -> Array:
    return encoder(window).astype(jnp.float16)


class Encoded(NamedTuple):
    outputs: dict[str, Outputs]  # by ID, mapped from the cache
    faults: dict[str, str]  # of the utterances that cannot be read
    digest: str  # of the encoder and the audio


def encode(encoder: Whisper, utterances: Sequence[Any], folder: Path) -> Encoded:
    """Give the utterances' outputs, and compute those that the folder lacks.

    Whisper expects 30 seconds, so each speaker's utterances are heard end to end. The files are
    named by hashes of the encoder, its code and the audio, so that no others' are ever taken.
    """
    ordered = sorted(utterances, key=lambda each: (each.speaker, each.id))
    shape = jax.eval_shape(encoder, encoder.windows(encoder.log_mels(np.zeros(RATE)))[0]).shape
    model = digest(encoder, encoder.config, Path(__file__).read_text("utf-8"))
    file_digest = cache(_file_digest)

    def audio(each: Any) -> Any:
        try:
            is_piped = getattr(each.within, "command", "")
            return digest(io.read_samples(each, RATE)) if is_piped else file_digest(each.audio)
        except (InputError, OSError):  # encoding will say why
            return ""

    outputs: dict[str, Outputs] = {}
    faults: dict[str, str] = {}
    names = []
    for start in range(0, len(ordered), GROUP):
        group = ordered[start : start + GROUP]
        names.append(digest(model, [(each.id, each.within, audio(each)) for each in group]))
        index, data = folder / f"{names[-1]}.json", folder / f"{names[-1]}.float16"
        if not (index.exists() and data.exists()):
            logger.info("Encoding from utterance %d of %d", start + 1, len(ordered))
            _encode_group(encoder, group, index, data)
        lengths, unread = json.loads(index.read_text())
        if lengths:
            stream = np.memmap(data, np.float16, "r", shape=(sum(lengths.values()), *shape[1:]))
            parts = np.split(stream, list(accumulate(lengths.values()))[:-1])
            outputs |= dict(zip(lengths, parts, strict=True))
        faults |= unread
    return Encoded(outputs, faults, digest(names))


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _encode_group(encoder: Whisper, group: Sequence[Any], index: Path, data: Path) -> None:
    mels, faults = {}, {}
    for utterance in group:
        try:
            mels[utterance.id] = encoder.log_mels(io.read_samples(utterance, RATE))
        except InputError as error:
            faults[utterance.id] = str(error)
    with io.replacing(data) as partial, partial.open("wb") as file:
        for window in encoder.windows(np.vstack(list(mels.values()))) if mels else ():
            file.write(np.asarray(_encode_window(encoder, window)).tobytes())
    with io.replacing(index) as partial:
        partial.write_text(json.dumps([{id: len(each) // 2 for id, each in mels.items()}, faults]))
