"""HMMIRest, as it runs fastest: with a binary model, and lattices that need no filter."""

import gzip
import shutil
from pathlib import Path
from typing import NamedTuple

from experiments.speed.table import Figures
from experiments.speed.timed_runs import JAXMMI, timed
from jaxmmi.errors import InputError
from jaxmmi.speech.formats.text import read_lines

_FRAMES_AN_HOUR = 360_000


class Htk(NamedTuple):
    HMMIRest: str
    HHEd: str

    @classmethod
    def find(cls, folder: Path) -> "Htk":
        def find(name: str) -> str:
            for place in (folder, folder / "bin", folder / "HTKTools"):
                if found := shutil.which(name, path=place.absolute()):
                    return found
            raise InputError(f"has no program {name}, at its top or in bin/ or HTKTools/", folder)

        return cls(*map(find, cls._fields))

    def export(self, run: Path, system: Path) -> None:
        """Give HTK a run's ML model and lattices."""
        shutil.rmtree(system, ignore_errors=True)
        options = "--stage", "ml", "--format", "htk", "--lattices"
        timed([*JAXMMI, "export", "--model", run, "--out", system, *options])
        self._prepare(system, "model.mmf")

    def copy(self, source: Path, system: Path, hours: float) -> float:
        """Give it a system of its own, with the utterances listed again and again to make about
        `hours`. Returns the hours that they do make."""
        shutil.rmtree(system, ignore_errors=True)
        shutil.copytree(source, system, copy_function=shutil.copyfile)
        for folder in (system, *system.rglob("*/")):
            folder.chmod(0o755)
        self._prepare(system, "mle.mmf")
        files = [line for _, line in read_lines(system / "train.scp")]
        frames = sum(int.from_bytes((system / file).read_bytes()[:4]) for file in files)
        copies = max(round(hours * _FRAMES_AN_HOUR / frames), 1)
        (system / "train.scp").write_text("".join(f"{file}\n" for file in files * copies))
        return copies * frames / _FRAMES_AN_HOUR

    def _prepare(self, system: Path, model: str) -> None:
        for packed in system.glob("lat/*/*.gz"):
            packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        for config in system.glob("config/*.cfg"):
            lines = config.read_text().splitlines(keepends=True)
            config.write_text("".join(line for line in lines if "HNETFILTER" not in line))
        (system / "new").mkdir()
        (system / "nothing.hed").touch()
        timed([self.HHEd, "-B", "-H", model, "-w", "binary.mmf", "nothing.hed", "tiedlist"], system)

    def iteration(self, system: Path, criterion: str) -> Figures:
        data = "-S", "train.scp", "-q", "lat/num", "-r", "lat/den"
        model = "-B", "-H", "binary.mmf", "-u", "mvw", "-M", "new", "tiedlist"
        command = [self.HMMIRest, "-C", f"config/{criterion}.cfg", *data, *model]
        return timed(command, system, output=system / f"{criterion}.log")
