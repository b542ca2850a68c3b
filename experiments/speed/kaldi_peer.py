"""Kaldi's standard scripts, timed from audio to a scored model."""

import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.speed import kaldi_recipes
from experiments.speed.common_corpus import NAME
from experiments.speed.kaldi_recipes import WEIGHTS, Stage, best_words
from experiments.speed.resuming import once
from experiments.speed.table import Figures
from experiments.speed.timed_runs import timed
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.archive import read_json
from jaxmmi.speech.formats.text import read_lines
from jaxmmi.speech.formats.transcripts import read_transcripts
from jaxmmi.speech.scoring import score

_SCRIPTS = "egs/wsj/s5"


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

    def stage(self, work: Path, name: str, stage: Stage) -> Figures:
        """Its recorded figures, if it has finished. Kaldi's scripts reuse files that they find,
        so what an earlier try left is removed."""

        def afresh() -> Figures:
            self.run(work, f"rm -rf {stage.makes}")
            return self.run(work, *stage.commands)

        return once(work / "timed" / name, stage.commands, afresh)

    def whole_run(self, work: Path, ours: Path, adapted: bool = False) -> Figures:
        """Run Kaldi's recipe at the size of `ours`. `work` lies beside the common corpus."""
        once(work, str(self.scripts), lambda: self._lay_out(work))
        size = read_json(ours / "results.json")["ml"]
        write = kaldi_recipes.speaker_adapted if adapted else kaldi_recipes.boosted_mmi
        recipe = write(work.parent / NAME, size["states"], size["gaussians"])
        model, training = recipe.model, recipe.ml | recipe.discriminative
        stages = training | recipe.evaluation
        taken = {name: self.stage(work, name, stage) for name, stage in stages.items()}

        def error(split: str, weight: int) -> float:
            return word_error(work / split / "text", work / model / split / f"{weight}.txt")

        def total(names: Iterable[str], figure: str = "cpu_s") -> float:
            return sum(taken[name][figure] for name in names)

        weight = min(WEIGHTS, key=lambda weight: error("dev", weight))
        scoring = Stage(f"{model}/test/{weight}.txt", [best_words(model, "test", weight)])
        taken["scoring"] = self.stage(work, "scoring", scoring)
        self.run(work, "gmm-info ml/final.mdl > sizes.txt")
        sizes = dict(line.rsplit(maxsplit=1) for _, line in read_lines(work / "sizes.txt"))
        return {
            "cpu_s": total(taken),
            "wall_s": total(taken, "wall_s"),
            "peak_mb": max(each["peak_mb"] for each in taken.values()),
            **{f"{name}_cpu_s": each["cpu_s"] for name, each in taken.items()},
            "ml_cpu_s": total(recipe.ml) - total(["features"]),
            "training_cpu_s": total(training),
            "ml_training_cpu_s": total(recipe.ml),
            f"{model}_decoding_cpu_s": total([f"{model}_test", "scoring"]),
            "states": int(sizes["number of pdfs"]),
            "gaussians": int(sizes["number of gaussians"]),
            "lm_weight": weight,
            f"{model}_dev_wer": error("dev", weight),
            f"{model}_test_wer": error("test", weight),
        }

    def _lay_out(self, work: Path) -> Figures:
        work.mkdir()
        for name in ("steps", "utils"):
            (work / name).symlink_to(self.scripts / name)
        (work / "path.sh").touch()
        kaldi_recipes.write_shortest(work.parent / NAME, work / "shortest.txt")
        return {}
