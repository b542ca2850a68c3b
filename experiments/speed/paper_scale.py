"""The cost of Valtchev et al.'s (1997) system: 6,400 states of 12 Gaussians, and 65,000 words.

The model and lexicon are synthetic, blown up from a trained run's so that the search on real
speech still meets realistic competition. They measure time and memory, never error rates.
"""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.speed.timed_runs import own_peak
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying, tie
from jaxmmi.recipe.competitors import Method, make_hypotheses
from jaxmmi.recipe.inputs import read_inputs
from jaxmmi.recipe.loading import load
from jaxmmi.recipe.parts import make_criterion, make_lattice_maker, make_update
from jaxmmi.recipe.preparing import prepare_corpus
from jaxmmi.recipe.runs.finished import run_settings
from jaxmmi.recipe.runs.stages import open_run
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.hypotheses.base import Iteration
from jaxmmi.speech.language.grammar import with_words
from jaxmmi.speech.language.lexicon import Lexicon, Pronunciation
from jaxmmi.speech.recognition.system import recognition_grammar
from jaxmmi.speech.runtime.process import start_runtime
from jaxmmi.speech.runtime.shards import in_parallel
from jaxmmi.speech.runtime.timing import Stopwatch
from jaxmmi.speech.training.loop import State
from jaxmmi.steps.step import make_step
from jaxmmi.updates.splitting import grow

STATES, GAUSSIANS, WORDS, PAPER_HOURS = 6400, 12, 65_000, 66
_SAMPLE_HOURS = 0.25
_DECODED_SHARDS = 2


def _larger_model(
    model: AcousticModel, tying: Tying, random: np.random.Generator
) -> tuple[AcousticModel, Tying]:
    """Each state becomes several slightly different ones, which share out its contexts."""
    count = model.emission.num_states
    parent, table = np.arange(STATES) % count, tying.hmms.states[tying.table]
    copies = np.bincount(parent)[table]
    left, right = random.integers(1000, size=(2, table.shape[1], 3))
    choice = left[:, None, None, None] * [1, 1, 0] + right[:, None] * [0, 0, 1]
    old = grow(model.emission, np.full(count, GAUSSIANS))
    variances = np.asarray(old.variances)[parent]
    shift = 0.1 * np.sqrt(variances) * random.standard_normal(variances.shape, np.float32)
    mixtures = GaussianMixtures(old.weights[parent], old.means[parent] + shift, variances)
    return AcousticModel(mixtures, model.transitions), tie(table + count * (choice % copies))


def _larger_lexicon(lexicon: Lexicon, added: int, random: np.random.Generator) -> Lexicon:
    """Each new word has the first half of one real word and the second half of another."""
    entries, first = lexicon.pronunciations, len(lexicon.words)
    pairs = (
        (entries[a].phones, entries[b].phones)
        for a, b in random.integers(len(entries), size=(added, 2))
    )
    new = [
        Pronunciation(word, head[: (len(head) + 1) // 2] + tail[len(tail) // 2 :])
        for word, (head, tail) in enumerate(pairs, first)
    ]
    words = (*lexicon.words, *(f"SYNTHETIC{number}" for number in range(added)))
    return Lexicon(words, lexicon.phones, (*entries, *new))


def paper_scale(corpus: str, trained: Path) -> dict[str, float]:
    """CPU seconds per second of speech, and what the paper's 66 hours would take at that rate."""
    settings = run_settings(trained, f"data.hours={_SAMPLE_HOURS}")
    start_runtime()
    random, whole = np.random.default_rng(0), Stopwatch()
    small = load(trained, "ml")
    model, tying = _larger_model(small.model, small.tying, random)
    inputs = read_inputs(corpus, settings)
    inputs = replace(inputs, corpus=replace(inputs.corpus, test=inputs.corpus.test[:1]))
    with TemporaryDirectory() as folder, open_run(Path(folder)) as run:
        prepared, rates = prepare_corpus(inputs, settings, run), {}
        data, settings = prepared.data, prepared.settings
        seconds = data.frames / FRAMES_PER_SECOND

        stopwatch, maker = Stopwatch(), make_lattice_maker(settings, data, tying, None)
        lattices = maker.write_all(run.folder / "lattices", model)
        rates["lattices"] = stopwatch.read()["cpu_s"] / seconds

        floor = np.asarray(model.emission.variances).min(axis=(0, 1))
        start = State(model, tying, floor, np.zeros(STATES))
        method = Method(settings, start, make_criterion(settings), maker, lattices)
        batches = make_hypotheses(method, run.folder).batches(Iteration.first(model))
        step = make_step(method.criterion, make_update(settings, start))
        for _ in ("compiling", "timed"):
            stopwatch = Stopwatch()
            step(model, step.rule.init(model), batches)
        rates["iteration"] = stopwatch.read()["cpu_s"] / seconds

        known = len(np.unique(small.grammar.word))
        lexicon = _larger_lexicon(small.lexicon, WORDS - known, random)
        lm = with_words(prepared.lm.model, lexicon.words[len(small.lexicon.words) :])
        grammar = recognition_grammar(lm, lexicon)
        speech = [each for n in range(_DECODED_SHARDS) for _, each in data.read("dev", n)]
        stopwatch = Stopwatch()
        decoder = replace(small, lexicon=lexicon, grammar=grammar, tying=tying, model=model).lattice
        frames = sum(lattice.time[-1] for lattice in in_parallel(decoder, speech))
        rates["decoding"] = stopwatch.read()["cpu_s"] / (frames / FRAMES_PER_SECOND)

    return {
        "gaussians": int((model.emission.weights > 0).sum()),
        "words": len(np.unique(grammar.word)),
        **{f"{name}_real_time": rate for name, rate in rates.items()},
        "lattices_66_hours_cpu_h": PAPER_HOURS * rates["lattices"],
        "iteration_66_hours_cpu_h": PAPER_HOURS * rates["iteration"],
        **whole.read(),
        **own_peak(),
    }
