"""A small head on a pretrained encoder, trained by lattice-free MMI from a flat start.

It uses only public names, so copy it and change it. docs/pretrained.md describes it.
"""

import json
import logging
import sys
import time
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from safetensors.numpy import save

import jaxmmi
from experiments.whisper import FRAMES_PER_SECOND, RATE, Encoded, Outputs, Whisper, digest, encode
from jaxmmi import InputError, io, lattice, stages

logger = logging.getLogger("jaxmmi.pretrained")

SPLITS, SILENCE, UNKNOWN = ("train", "dev", "test"), 0, "<UNK>"
HEAD, SYSTEM = "head.safetensors", "system.safetensors"
READING = "columns", "tiers", "channel", "encoding"
STRIDE = 2  # the encoder's frames for each of the head's
WIDTH, DILATIONS, GAIN_NOISE = 256, (1, 2, 1), 0.3
HEAD_RATE, ENCODER_RATE, SCORE_PENALTY = 0.008, 3e-5, 5e-5
FEWEST_WINDOWS = 2000  # over all epochs, so a small corpus gets more of them
FIRST_WEIGHT, LM_WEIGHTS = 0.8, (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5)
WORD_PENALTIES = (-3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 1.0, 2.0)

Head = dict[str, Array]
Units = Mapping[str, Sequence[Sequence[int]]]


def make_head(sample: Outputs, labels: int, random: np.random.Generator) -> Head:
    """Make random weights. `mean` and `deviation` are the sample's, and are not trained."""
    shapes = {f"layer{n}": (3 * WIDTH, WIDTH) for n in range(len(DILATIONS))}
    shapes["first"] = (STRIDE * sample.shape[2], WIDTH)
    head = {name: random.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
    head |= {f"{name}_bias": np.zeros(WIDTH) for name in shapes}
    head |= {
        "mean": sample.mean(axis=0, dtype=float).ravel(),
        "deviation": sample.std(axis=0, dtype=np.float32).ravel() + 1e-3,
        "mix": np.full(sample[0].size, 1 / sample.shape[1]),
        "last": np.zeros((WIDTH, labels)),
        "last_bias": np.zeros(labels),
    }
    return {name: jnp.asarray(each, jnp.float32) for name, each in head.items()}


def apply_head(
    head: Head, outputs: Float[Array, "frames layers width"], length: Array, gains: Any = 1.0
) -> Float[Array, "frames//2 labels"]:
    """Mix the encoder's layers in each channel, and score the labels by residual convolutions."""
    mean, deviation = jax.lax.stop_gradient((head["mean"], head["deviation"]))
    scaled = (outputs.reshape(len(outputs), -1) - mean) * (gains * head["mix"] / deviation)
    mixed = sum(jnp.split(scaled, outputs.shape[1], axis=1))
    mixed = jnp.where(jnp.arange(len(outputs))[:, None] < length, mixed, 0)
    hidden = mixed.reshape(len(outputs) // STRIDE, -1) @ head["first"] + head["first_bias"]
    for n, step in enumerate(DILATIONS):
        padded = jnp.pad(jax.nn.standardize(hidden), [(step, step), (0, 0)])
        taps = jnp.hstack([padded[tap * step :][: len(hidden)] for tap in range(3)])
        hidden += jax.nn.relu(taps @ head[f"layer{n}"] + head[f"layer{n}_bias"])
    scores = jax.nn.standardize(hidden) @ head["last"] + head["last_bias"]
    # A phone at a word's end scores as it does elsewhere, plus a difference, so both learn from it.
    return scores.reshape(len(scores), -1, 2, 2).cumsum(axis=2).reshape(scores.shape)


def scores_of(head: Head, outputs: Outputs) -> Float[np.ndarray, "frames labels"]:
    """Score one utterance. Padding to a power of two keeps the compiled shapes few."""
    padded = _padded([outputs], max(1 << len(outputs).bit_length(), 512))
    scores = jax.jit(apply_head)(head, padded, len(outputs))
    return np.asarray(scores)[: -(-len(outputs) // STRIDE)]


def _padded(parts: Sequence[Outputs], frames: int) -> Outputs:
    padding = np.zeros((frames - sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    return np.concatenate([*parts, padding])


class Row(NamedTuple):
    """Utterances that are trained on end to end, as one sequence."""

    utterances: list[Any]
    windows: int  # that it is padded to: a power of two
    frames: int
    numerator: jaxmmi.Graph


def units_of(lexicon: io.Lexicon) -> Units:
    """Spell words in units: phone p is unit 2p, or 2p + 1 at the end of a word."""
    units = defaultdict(list)
    for entry in lexicon.pronunciations:
        *inner, last = (2 * phone for phone in entry.phones)
        units[lexicon.words[entry.word]].append([*inner, last + 1])
    return dict(units)


def make_graphs(
    utterances: Sequence[Any], frames: Mapping[str, int], units: Units, hop: int
) -> tuple[list[Row], jaxmmi.Graph]:
    """Pack the utterances into rows, longest first, and make the denominator of a unit bigram."""
    random, packed = np.random.default_rng(0), list[tuple[int, list[Any]]]()
    room = np.zeros(len(utterances), int)
    for utterance in sorted(utterances, key=lambda u: (-frames[u.id], u.id)):
        needed = frames[utterance.id]
        if room[at := int(np.argmax(room >= needed))] < needed:
            at, windows = len(packed), 1 << ((needed - 1) // hop).bit_length()
            packed.append((windows, []))
            room[at] = windows * hop
        packed[at][1].append(utterance)
        room[at] -= needed

    def guess_units(row: Sequence[Any]) -> Iterator[int]:
        yield SILENCE
        for each in row:
            for number, word in enumerate(each.words, 1):
                yield from units[word][int(random.integers(len(units[word])))]
                if random.random() < (0.2 if number < len(each.words) else 0.8):
                    yield SILENCE

    # A unit that is in no denominator's path would never learn to score low.
    every = sorted({unit for variants in units.values() for each in variants for unit in each})
    sequences = [random.permutation(every), *(list(guess_units(row)) for _, row in packed)]
    ngram, rows = jaxmmi.phone_ngram(sequences, order=2, back_off=0), []
    for windows, row in packed:
        words = [word for each in row for word in each.words]
        numerator = jaxmmi.transcript_graph(words, units, ngram, silence=SILENCE)
        rows.append(Row(row, windows, sum(frames[each.id] for each in row), numerator))
    return rows, jaxmmi.denominator_graph(ngram)


def loss_of(
    model: tuple[Head, Whisper | None],
    inputs: Array,
    lengths: Array,
    graphs: tuple[jaxmmi.Graph, jaxmmi.Graph],
    key: Array,
) -> tuple[Array, Array]:
    """Give the loss with its penalty, and each row's alone. With an encoder, inputs are windows."""
    head, encoder = model
    if encoder:
        inputs = jax.vmap(lambda windows: jnp.vstack(jax.vmap(encoder)(windows)))(inputs)
    gains = 1 + GAIN_NOISE * jax.random.normal(key, (len(inputs), len(head["mix"])))
    scores = jax.vmap(apply_head, (None, 0, 0, 0))(head, inputs, lengths, gains)
    losses = jaxmmi.lf_mmi_loss(scores, -(-lengths // STRIDE), *graphs)
    total = jnp.where(jnp.isinf(losses), 0, losses).sum() + SCORE_PENALTY * (scores**2).sum()
    return total / scores[..., 0].size, losses


def train(
    model: tuple[Head, Whisper | None],
    inputs_of: Callable[[Row], np.ndarray],
    rows: Sequence[Row],
    denominator: jaxmmi.Graph,
    minibatch: int,
    epochs: int,
    checkpoint: Path,
) -> tuple[tuple[Head, Any], list[float]]:
    """Train, or resume from the checkpoint. Also give each epoch's objective for each frame."""
    steps = epochs * len(_batches(rows, minibatch, np.random.default_rng(0)))

    def rate(peak: float) -> optax.Schedule:
        return lambda step: peak * jnp.minimum((step + 1) / 20, 1 - step / steps)

    for_head = optax.contrib.muon(
        rate(HEAD_RATE / 10 if model[1] else HEAD_RATE), ns_steps=3, beta=0.9, weight_decay=0.1
    )
    rules = {"head": for_head, "encoder": optax.adam(rate(ENCODER_RATE))}
    optimiser = optax.partition(rules, ("head", "encoder" if model[1] else None))

    @jax.jit
    def step(model: Any, state: Any, *batch: Any) -> tuple[Any, Any, Array]:
        gradient, losses = jax.grad(loss_of, has_aux=True)(model, *batch)
        updates, state = optimiser.update(gradient, state, model)
        return optax.apply_updates(model, updates), state, losses

    state, history = optimiser.init(model), np.full(epochs, np.nan)
    if checkpoint.exists():
        model, state, history = eqx.tree_deserialise_leaves(checkpoint, (model, state, history))
    for epoch in np.flatnonzero(np.isnan(history)).tolist():
        random, total, frames, lost = np.random.default_rng(epoch), 0.0, 0, 0
        for batch, largest in _batches(rows, minibatch, random):
            inputs = np.stack([inputs_of(row) for row in batch])
            lengths = np.array([row.frames for row in batch])
            graphs = jaxmmi.Graph.stack([row.numerator for row in batch], *largest), denominator
            key = jax.random.key(random.integers(1 << 31))
            model, state, losses = step(model, state, inputs, lengths, graphs, key)
            found = ~np.isinf(losses := np.asarray(losses))
            total, frames = total - losses[found].sum(), frames + lengths[found].sum() / STRIDE
            lost += (~found).sum()
        if not (frames and np.isfinite(total)):
            raise InputError("training failed: the loss is NaN, or no transcript fits its audio")
        history[epoch] = total / frames
        logger.info("Epoch %d of %d: the objective is %.4f", epoch + 1, epochs, history[epoch])
        if lost:
            logger.warning("%d rows were too short for any path, and taught nothing", lost)
        with io.replacing(checkpoint) as partial, partial.open("wb") as file:
            eqx.tree_serialise_leaves(file, (model, state, history))
    return model, history.tolist()


def _batches(
    rows: Sequence[Row], minibatch: int, random: np.random.Generator
) -> list[tuple[list[Row], list[int]]]:
    """Shuffle rows into batches, each with the states and arcs to pad its numerators to.

    There is one shape for each length of row, so a few rows are repeated to fill the last batch.
    """
    batches = []
    for windows in sorted({row.windows for row in rows}):
        alike = [row for row in rows if row.windows == windows]
        largest = np.max([(r.numerator.num_states, r.numerator.num_arcs) for r in alike], axis=0)
        size = min(max(minibatch // windows, 1), len(alike))
        order = np.resize(random.permutation(len(alike)), (-(-len(alike) // size), size))
        batches += [([alike[n] for n in chosen], largest.tolist()) for chosen in order]
    return [batches[n] for n in random.permutation(len(batches))]


def tuned(
    system: jaxmmi.System, scores: Mapping[str, Any], said: Mapping[str, Any]
) -> jaxmmi.System:
    """Choose the weights whose best paths through the lattices have the fewest errors."""
    lattices = {
        id: lattice.word_lattice(system.transcribe(each).lattice, system.scales)
        for id, each in scores.items()
    }

    def errors(scales: lattice.Scales) -> tuple[int, float]:
        labels = {id: lattice.best_words(each, scales) for id, each in lattices.items()}
        heard = {id: [system.lexicon.words[n] for n in each] for id, each in labels.items()}
        change = abs(scales.language - FIRST_WEIGHT) + abs(scales.word_penalty)
        return stages.score(said, heard)["errors"], change

    grid = [lattice.Scales(*each) for each in product(LM_WEIGHTS, WORD_PENALTIES)]
    return replace(system, scales=min(grid, key=errors))


def read_inputs(options: Namespace) -> tuple[dict[str, list[Any]], io.Lexicon, Any]:
    """Give the splits, spelled as the lexicon is, with the lexicon and the language model."""
    reading = {name: getattr(options, name) for name in (*READING, "run_commands")}
    corpus = stages.read_corpus(stages.locate_corpus(options.corpus), **reading)
    corpus = stages.hold_out(corpus, share=0.1, seed=0)
    lexicon = io.read_lexicon(path) if (path := options.lexicon or corpus.lexicon) else None
    lm = io.read_arpa(path) if (path := options.lm or corpus.language_model) else None
    known = (lexicon.words, lexicon.silent) if lexicon else (lm.words if lm else (), ())
    spelled = iter(stages.spell_all((each.words for each in corpus.utterances), *known))
    splits = {s: [replace(u, words=next(spelled)) for u in getattr(corpus, s)] for s in SPLITS}
    lm = lm or stages.estimate((each.words for each in splits["train"]), order=2)
    if not lexicon:
        words = {*lm.words, *(word for each in splits["train"] for word in each.words)}
        lexicon = stages.letter_lexicon(words - {"<s>", "</s>"})
    return splits, stages.with_unknown(lexicon), lm


def trainable(
    utterances: Sequence[Any], heard: Encoded, units: Units
) -> tuple[list[Any], dict[str, str]]:
    """Give the utterances to train on, with unknown words as garbage, and why others are not."""
    usable, skipped = [], dict(heard.faults)
    for each in (each for each in utterances if each.id in heard.outputs):
        words = tuple(word if word in units else UNKNOWN for word in each.words)
        if sum(min(map(len, units[word])) for word in words) > len(heard.outputs[each.id]) / STRIDE:
            skipped[each.id] = f"{each.audio}: is too short for its transcript"
        else:
            usable.append(replace(each, words=words))
    if len(usable) <= 4 * len(skipped):
        cause = f"{len(skipped)} of {len(utterances)} training utterances cannot be used"
        raise InputError(". For example, ".join([cause, *skipped.values()][:2]))
    if unknown := sum(each.words.count(UNKNOWN) for each in usable):
        logger.warning("%d training words are not in the lexicon, and share one unit", unknown)
    return usable, skipped


def fit(
    encoder: Whisper, utterances: Sequence[Any], heard: Encoded, units: Units, options: Namespace
) -> tuple[Head, Whisper, list[float]]:
    """Train the head on the cached outputs, and then perhaps with the encoder on the audio."""
    frames = {id: len(each) for id, each in heard.outputs.items()}
    rows, denominator = make_graphs(utterances, frames, units, encoder.hop)
    spread = utterances[:: 1 + len(utterances) // 100]
    sample = np.vstack([heard.outputs[each.id][:: 1 + frames[each.id] // 200] for each in spread])
    phones = 1 + max(max(each) for variants in units.values() for each in variants) // 2
    head = make_head(sample, 4 * phones, np.random.default_rng(0))

    def cached(row: Row) -> np.ndarray:
        parts = [heard.outputs[each.id] for each in row.utterances]
        return _padded(parts, row.windows * encoder.hop)

    @cache
    def mels(utterance: Any) -> np.ndarray:
        return encoder.log_mels(io.read_samples(utterance, RATE))

    def windows(row: Row) -> np.ndarray:
        return encoder.windows(np.vstack(list(map(mels, row.utterances))), row.windows)

    epochs = options.epochs or min(max(4, FEWEST_WINDOWS // sum(row.windows for row in rows)), 40)
    # Any change to the data, the options or this file starts another checkpoint.
    given = heard.digest, [each.words for each in utterances], units, options.minibatch
    name = digest(ascii(given), epochs, Path(__file__).read_text("utf-8"))
    common, folder = (rows, denominator, options.minibatch), options.out / "cache"
    (head, _), history = train((head, None), cached, *common, epochs, folder / f"{name}.eqx")
    if epochs := options.fine_tune:
        checkpoint = folder / f"{name}-{epochs}.eqx"
        model, more = train((head, encoder), windows, *common, epochs, checkpoint)
        return *model, history + more
    return head, encoder, history


def run(options: Namespace) -> None:
    out, cpu_s = options.out, [time.process_time()]
    if Path(options.encoder).resolve() == (out / "encoder").resolve():
        raise InputError("holds the encoder to start from, which would be replaced", out)
    for name in "encoder", "hyp", "results.json", SYSTEM:
        if (out / name).exists() and not (out / HEAD).exists():
            raise InputError("would be replaced, and this command did not write it", out / name)
    splits, lexicon, lm = read_inputs(options)
    units, encoder = units_of(lexicon), Whisper.load(options.encoder)
    rate = FRAMES_PER_SECOND / STRIDE
    system = jaxmmi.System.from_lexicon(units, lm, "two_label", rate, FIRST_WEIGHT, silence=SILENCE)
    heard = encode(encoder, splits["train"], out / "cache")
    cpu_s.append(time.process_time())

    utterances, skipped = trainable(splits["train"], heard, units)
    head, encoder, history = fit(encoder, utterances, heard, units, options)
    with io.replacing(out / HEAD) as partial:
        partial.write_bytes(save(jax.device_get(head)))
    with io.replacing(out / "encoder") as partial:
        encoder.save(partial)
    cpu_s.append(time.process_time())

    final = {}
    for split in filter(splits.get, ["dev", "test"]):
        heard = encode(encoder, splits[split], out / "cache")
        scores = {id: scores_of(head, each) for id, each in heard.outputs.items()}
        said, skipped = {each.id: each.words for each in splits[split]}, skipped | heard.faults
        system = tuned(system, scores, said) if split == "dev" else system
        words: dict[str, Sequence[str]] = dict.fromkeys(said, ())
        words |= {id: system.transcribe(each).words for id, each in scores.items()}
        io.write_transcripts(out / "hyp" / f"final.{split}.txt", words)
        final[split] = stages.score(said, words, {u.id: u.speaker for u in splits[split]})
        print(f"{split}: {final[split]['wer']:.2f}% word errors", flush=True)
    system.save(out / SYSTEM)
    cpu_s.append(time.process_time())

    if skipped:
        logger.warning("Skipped %d utterances, which results.json lists", len(skipped))
    weight, penalty, _ = system.scales
    spent = zip(["encoding", "training", "evaluation"], np.diff(cpu_s), strict=True)
    results = {
        "format": 1,
        "final": final | {"lm_weight": weight, "word_penalty": penalty},
        "objectives": history,
        "stages": {name: {"cpu_s": seconds} for name, seconds in spent},
        "skipped": [{"id": id, "reason": reason} for id, reason in skipped.items()],
    }
    with io.replacing(out / "results.json") as partial:
        partial.write_text(json.dumps(results, indent=1))


def main(argv: Sequence[str] | None = None) -> int:
    parser = ArgumentParser("python -m experiments.pretrained", description=__doc__)
    add = parser.add_argument
    add("--corpus", required=True, help="a path, `demo` (synthetic) or `an4` (downloaded)")
    add("--out", required=True, type=Path, metavar="DIR", help="the same one again resumes")
    add("--lexicon", type=Path, metavar="F", help="in place of the corpus's own")
    add("--lm", type=Path, metavar="F", help="an ARPA model, in place of the corpus's own")
    add("--encoder", default="openai/whisper-base", help="a name on Hugging Face, or a folder")
    add("--epochs", type=int, metavar="N", help="of the head alone; by default, to suit the corpus")
    add("--fine-tune", type=int, default=0, metavar="N", help="further epochs with the encoder")
    add("--minibatch", type=int, default=4, metavar="N", help="windows of 29 seconds in a step")
    for name in READING:
        add(f"--{name}", default="", help="as for jaxmmi train")
    add("--run-commands", action="store_true", help="as for jaxmmi train")
    options = parser.parse_args(argv)
    epochs = 1 if options.epochs is None else options.epochs
    if min(options.minibatch, epochs) < 1 or options.fine_tune < 0:
        parser.error("--minibatch and --epochs must be at least 1, and --fine-tune at least 0")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxmmi").setLevel(logging.INFO)
    try:
        run(options)
    except (InputError, KeyboardInterrupt) as error:
        print(f"jaxmmi: {str(error) or 'interrupted'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
