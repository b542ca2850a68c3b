"""The commands of Kaldi's recipes, stage by stage, for the common corpus and a size of model."""

import os
import wave
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from experiments.speed.common_corpus import NAME
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.formats.transcripts import read_transcripts
from jaxmmi.speech.language.lexicon import UNKNOWN
from jaxmmi.speech.utterances import SPLITS

WEIGHTS = range(8, 21)

_MONOPHONE_SECONDS = 2400  # its recipes start on the shortest utterances
_SMALL_VOCABULARY = 2000
# The adapted recipe's first two models get 500 and 900 of libri8h's 2,777 utterances.
_SUBSET_SHARES = 500 / 2777, 900 / 2777
_SMALLEST_SUBSET = 200
# Kaldi merges leaves after it has grown a tree: 2,500 become about 2,000 states.
_LEAVES_A_STATE = 1.25


class Stage(NamedTuple):
    makes: str  # the files and folders to remove before it runs again
    commands: list[str]


class Recipe(NamedTuple):
    """A recipe's stages by heading. Its last model is in the folder named `model`."""

    model: str
    ml: dict[str, Stage]
    discriminative: dict[str, Stage]
    evaluation: dict[str, Stage]


def best_words(model: str, split: str, weight: int) -> str:
    folder = f"{model}/{split}"
    return (
        f"gunzip -c {folder}/lat.*.gz | lattice-best-path --lm-scale={weight} ark:- ark,t:- | "
        f"int2sym.pl -f 2- lang/words.txt > {folder}/{weight}.txt"
    )


def write_shortest(corpus: Path, path: Path) -> None:
    """List the utterances that the unadapted recipe's monophones are trained on."""
    seconds = {}
    for name, (file,) in read_transcripts(corpus / "train/wav.scp").items():
        with wave.open(str(corpus / file)) as sound:
            seconds[name] = sound.getnframes() / sound.getframerate()
    shortest = sorted(seconds, key=seconds.__getitem__)
    totals = zip(shortest, accumulate(map(seconds.__getitem__, shortest)), strict=True)
    chosen = (name for name, total in totals if total <= _MONOPHONE_SECONDS)
    path.write_text("".join(f"{name}\n" for name in sorted(chosen)))


def _jobs(split: str) -> str:
    """Write the number of jobs as shell code, since a subset's speakers are not known yet."""
    speakers, cores = f"$(wc -l < {split}/spk2utt)", os.cpu_count() or 1
    return f"$(({speakers} < {cores} ? {speakers} : {cores}))"


def _has_small_vocabulary(corpus: Path) -> bool:
    """Kaldi's default beams lose words on a small one."""
    return len(list(read_lines(corpus / "dict/lexicon.txt"))) <= _SMALL_VOCABULARY


def _preparation() -> dict[str, Stage]:
    features = [
        command
        for split in SPLITS
        for command in (
            f"cp -r ../{NAME}/{split} .",
            f"steps/make_mfcc.sh --nj {_jobs(split)} --mfcc-config ../{NAME}/mfcc.conf {split}",
            f"steps/compute_cmvn_stats.sh {split}",
            # A later stage would do this, and if interrupted leave half of it for the next to use.
            f"utils/split_data.sh {split} {_jobs(split)}",
        )
    ]
    lang = [f"cp -r ../{NAME}/dict .", f"utils/prepare_lang.sh dict '{UNKNOWN}' lang_work lang"]
    return {
        "features": Stage(" ".join(SPLITS), features),
        "lang": Stage("dict lang_work lang", lang),
    }


def _evaluation(model: str, decoder: str) -> dict[str, Stage]:
    def decode(split: str, *then: str) -> Stage:
        folder = f"{model}/{split}"
        command = f"{decoder} --nj {_jobs(split)} --skip-scoring true graph {split} {folder}"
        return Stage(f"{folder} {folder}.si", [command, *then])

    graph = [
        "cp -r lang lang_test",
        "arpa2fst --disambig-symbol='#0' --read-symbol-table=lang/words.txt "
        f"../{NAME}/lm.arpa lang_test/G.fst",
        "utils/mkgraph.sh lang_test ml graph",
    ]
    return {
        "graph": Stage("lang_test graph", graph),
        f"{model}_dev": decode("dev", *(best_words(model, "dev", weight) for weight in WEIGHTS)),
        f"{model}_test": decode("test"),
    }


def boosted_mmi(corpus: Path, states: int, gaussians: int) -> Recipe:
    """Triphones with no transform, and four iterations of boosted MMI."""
    small, jobs = _has_small_vocabulary(corpus), f"--nj {_jobs('train')}"
    # The default beams for training lattices are needlessly slow on a large vocabulary.
    beams = "" if small else "--beam 11 --max-active 3000 --lattice-beam 6"
    monophones = [
        "utils/subset_data_dir.sh --utt-list shortest.txt train shortest",
        f"steps/train_mono.sh --nj {_jobs('shortest')} shortest lang mono",
    ]
    triphones = [
        f"steps/align_si.sh {jobs} train lang mono mono_aligned",
        f"steps/train_deltas.sh {states} {gaussians} train lang mono_aligned ml",
    ]
    lattices = [
        f"steps/align_si.sh {jobs} --use-graphs true train lang ml aligned",
        f"steps/make_denlats.sh {jobs} {beams} train lang ml lattices",
    ]
    iterations = ["steps/train_mmi.sh --boost 0.1 train lang aligned lattices final"]
    ml = {
        "monophones": Stage("shortest mono", monophones),
        "triphones": Stage("mono_aligned ml", triphones),
    }
    discriminative = {
        "lattices": Stage("aligned lattices", lattices),
        "discriminative": Stage("final", iterations),
    }
    decoder = "steps/decode.sh" + " --beam 20" * small
    return Recipe("final", _preparation() | ml, discriminative, _evaluation("final", decoder))


def speaker_adapted(corpus: Path, states: int, gaussians: int) -> Recipe:
    """Follow egs/mini_librispeech/s5/run.sh as far as its speaker-adapted ML model."""
    utterances = len(read_transcripts(corpus / "train/text"))
    few, some = (
        min(max(round(share * utterances), _SMALLEST_SUBSET), utterances)
        for share in _SUBSET_SHARES
    )
    size = f"{round(_LEAVES_A_STATE * states)} {gaussians}"
    first_size = f"{states} {max(round(gaussians * 2 / 3), states)}"
    boost, jobs = "--boost-silence 1.25", f"--nj {_jobs('train')}"
    monophones = [
        f"utils/subset_data_dir.sh --shortest train {few} shortest",
        f"steps/train_mono.sh {boost} --nj {_jobs('shortest')} shortest lang mono",
    ]
    triphones = [
        f"utils/subset_data_dir.sh train {some} subset",
        f"steps/align_si.sh {boost} --nj {_jobs('subset')} subset lang mono mono_aligned",
        f"steps/train_deltas.sh {boost} {first_size} subset lang mono_aligned tri",
    ]
    lda_mllt = [
        f"steps/align_si.sh {jobs} train lang tri tri_aligned",
        "steps/train_lda_mllt.sh --num-iters 14 --max-iter-inc 10 "
        f"--splice-opts '--left-context=3 --right-context=3' {size} train lang tri_aligned lda",
    ]
    sat = [
        f"steps/align_si.sh {jobs} --use-graphs true train lang lda lda_aligned",
        f"steps/train_sat.sh {size} train lang lda_aligned ml",
    ]
    ml = {
        "monophones": Stage("shortest mono", monophones),
        "triphones": Stage("subset mono_aligned tri", triphones),
        "lda_mllt": Stage("tri_aligned lda", lda_mllt),
        "sat": Stage("lda_aligned ml", sat),
    }
    decoder = "steps/decode_fmllr.sh" + " --first-beam 16 --beam 20" * _has_small_vocabulary(corpus)
    return Recipe("ml", _preparation() | ml, {}, _evaluation("ml", decoder))
