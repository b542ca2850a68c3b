"""Kaldi's standard scripts, from audio to a scored discriminative model."""

import os
import shutil
import wave
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from experiments.speed.common_corpus import NAME
from experiments.speed.table import Figures
from experiments.speed.timed_runs import once, timed
from jaxmmi.errors import InputError
from jaxmmi.evaluation.scoring import score
from jaxmmi.formats.text import read_lines
from jaxmmi.formats.transcripts import read_transcripts
from jaxmmi.formats.versioned_json import read_json
from jaxmmi.language.lexicon import UNKNOWN

_SCRIPTS = "egs/wsj/s5"
_MONOPHONE_SECONDS = 2400  # its recipes start on the shortest utterances
_SMALL_VOCABULARY = 2000
_WEIGHTS = range(8, 21)
_EVALUATION = ("graph", "final_dev", "final_test", "scoring")


def word_error(references: Path, hypotheses: Path) -> float:
    return score(read_transcripts(references), read_transcripts(hypotheses))["wer"]


class Kaldi(NamedTuple):
    scripts: Path
    programs: Sequence[Path]

    @classmethod
    def find(cls, folder: Path) -> "Kaldi":
        folder = folder.absolute()
        programs = [folder / "bin", *folder.glob("src/*bin"), folder / "tools/openfst/bin"]
        for name in ("gmm-latgen-faster", "arpa2fst", "fstcompile"):
            if not shutil.which(name, path=os.pathsep.join(map(str, programs))):
                places = "bin/, src/*bin/ or tools/openfst/bin/"
                raise InputError(f"has no program {name} in {places}", folder)
        if not (folder / _SCRIPTS / "steps").is_dir():
            raise InputError(f"has no {_SCRIPTS}/steps; copy Kaldi's egs/wsj into it", folder)
        return cls(folder / _SCRIPTS, programs)

    def run(self, work: Path, *commands: str) -> Figures:
        """Commands name only our own files, by paths from `work`, so they need no quoting."""
        path = os.pathsep.join(map(str, [self.scripts / "utils", *self.programs]))
        variables = {"PATH": path + os.pathsep + os.environ["PATH"], "LC_ALL": "C"}
        variables |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        script = "\n".join(["set -eo pipefail", "exec >>benchmark.log 2>&1", *commands])
        try:
            return timed(["bash", "-c", script], work, variables)
        except InputError:
            raise InputError("Kaldi failed, as its end says", work / "benchmark.log") from None

    def whole_run(self, work: Path, ours: Path) -> Figures:
        """With a model of the size of `ours`. `work` lies beside the common corpus."""
        return once(work, str(self.scripts), lambda: self._whole_run(work, ours))

    def _whole_run(self, work: Path, ours: Path) -> Figures:
        self._lay_out(work)
        stages = {name: self.run(work, *commands) for name, commands in _stages(work, ours).items()}
        errors = {w: word_error(work / "dev/text", work / f"final/dev/{w}.txt") for w in _WEIGHTS}
        weight = min(errors, key=errors.__getitem__)
        stages["scoring"] = self.run(work, _best_words("test", weight))
        total: Counter[str] = Counter()
        for taken in stages.values():
            total.update(taken)
        sizes = dict(line.rsplit(maxsplit=1) for _, line in read_lines(work / "sizes.txt"))
        return {
            **total,
            "peak_mb": max(taken["peak_mb"] for taken in stages.values()),
            **{f"{name}_cpu_s": taken["cpu_s"] for name, taken in stages.items()},
            "training_cpu_s": sum(stages[n]["cpu_s"] for n in stages if n not in _EVALUATION),
            "states": int(sizes["number of pdfs"]),
            "gaussians": int(sizes["number of gaussians"]),
            "lm_weight": weight,
            "final_dev_wer": errors[weight],
            "final_test_wer": word_error(work / "test/text", work / f"final/test/{weight}.txt"),
        }

    def _lay_out(self, work: Path) -> None:
        for name in ("train", "dev", "test", "dict"):
            shutil.copytree(work.parent / NAME / name, work / name)
        for name in ("steps", "utils"):
            (work / name).symlink_to(self.scripts / name)
        (work / "path.sh").touch()
        seconds = {}
        for name, (file,) in read_transcripts(work / "train/wav.scp").items():
            with wave.open(str(work / file)) as sound:
                seconds[name] = sound.getnframes() / sound.getframerate()
        shortest = sorted(seconds, key=seconds.__getitem__)
        totals = zip(shortest, accumulate(map(seconds.__getitem__, shortest)), strict=True)
        chosen = (name for name, total in totals if total <= _MONOPHONE_SECONDS)
        (work / "shortest.txt").write_text("".join(f"{name}\n" for name in sorted(chosen)))


def _best_words(split: str, weight: int) -> str:
    return (
        f"gunzip -c final/{split}/lat.*.gz | lattice-best-path --lm-scale={weight} ark:- ark,t:- | "
        f"int2sym.pl -f 2- lang/words.txt > final/{split}/{weight}.txt"
    )


def _stages(work: Path, ours: Path) -> dict[str, list[str]]:
    def jobs(split: str) -> str:
        speakers = len(read_transcripts(work / split / "spk2utt"))
        return f"--nj {min(os.cpu_count() or 1, speakers)}"

    # Its defaults lose words on a small vocabulary, and are needlessly slow on a large one.
    small = len(list(read_lines(work / "dict/lexicon.txt"))) <= _SMALL_VOCABULARY
    decoding = "--beam 20" if small else ""
    lattices = "" if small else "--beam 11 --max-active 3000 --lattice-beam 6"

    def decode(split: str) -> str:
        options = f"{jobs(split)} {decoding} --skip-scoring true"
        return f"steps/decode.sh {options} graph {split} final/{split}"

    results, train = read_json(ours / "results.json"), jobs("train")
    size = "{states} {gaussians}".format(**results["ml"])
    return {
        "features": [
            command
            for split in ("train", "dev", "test")
            for command in (
                f"steps/make_mfcc.sh {jobs(split)} --mfcc-config ../{NAME}/mfcc.conf {split}",
                f"steps/compute_cmvn_stats.sh {split}",
            )
        ],
        "ml": [
            f"utils/prepare_lang.sh dict '{UNKNOWN}' lang_work lang",
            "utils/subset_data_dir.sh --utt-list shortest.txt train shortest",
            f"steps/train_mono.sh {train} shortest lang mono",
            f"steps/align_si.sh {train} train lang mono mono_aligned",
            f"steps/train_deltas.sh {size} train lang mono_aligned ml",
            "gmm-info ml/final.mdl > sizes.txt",
        ],
        "lattices": [
            f"steps/align_si.sh {train} --use-graphs true train lang ml aligned",
            f"steps/make_denlats.sh {train} {lattices} train lang ml lattices",
        ],
        "discriminative": ["steps/train_mmi.sh --boost 0.1 train lang aligned lattices final"],
        "graph": [
            "cp -r lang lang_test",
            "arpa2fst --disambig-symbol='#0' --read-symbol-table=lang/words.txt "
            f"../{NAME}/lm.arpa lang_test/G.fst",
            "utils/mkgraph.sh lang_test ml graph",
        ],
        "final_dev": [decode("dev"), *(_best_words("dev", weight) for weight in _WEIGHTS)],
        "final_test": [decode("test")],
    }
