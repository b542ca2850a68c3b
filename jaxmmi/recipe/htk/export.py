"""`jaxmmi export`: a run's model, and the data that it was trained on, for HTK."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxmmi.errors import InputError
from jaxmmi.recipe.htk.start import read_origin, tying_digest
from jaxmmi.recipe.htk.writing import check_fits, write_htk_data, write_htk_system
from jaxmmi.recipe.job import Job, reopen_job
from jaxmmi.recipe.migrate import current_record
from jaxmmi.recipe.runs.finished import run_settings
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.start import lattice_stage, ml_stage, training_start
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import guarded, write_text
from jaxmmi.speech.formats.arpa import write_arpa
from jaxmmi.speech.formats.htk.model import HtkModel
from jaxmmi.speech.recognition.system import System
from jaxmmi.updates.probabilities import WEIGHTS_TAU

_SYSTEM_FILES = "model.mmf", "tiedlist", "dict", "dict.hvite"
_DATA_FILES = (
    *("train.scp", "dev.scp", "test.scp", "words.mlf", "utt2spk", "lm.arpa"),
    *("config/mmi.cfg", "config/mpe.cfg"),
)
_DATA_FOLDERS = "feat", "held_out", "lat/num", "lat/den"


def _check_apart(out: Path, run: Path, corpus: str | None) -> None:
    """Refuse to write where the run's own dict, tiedlist or features would be replaced."""
    sources = [Path(corpus)] if corpus else []
    if run.is_dir() and (run / "config.toml").is_file():
        htk = run_settings(run).htk
        sources += [Path(name) for name in (*htk.model, htk.hmm_list) if htk.has_model]
    for source in sources:
        if out.resolve() == (source.parent if source.is_file() else source).resolve():
            raise InputError("holds what the run was made from; export to another folder", out)


@contextmanager
def _reopened(run: Path, corpus: str, scratch: Path) -> Iterator[Job]:
    """Open a copy of the run's finished stages, in which lattices are made if it has none."""
    if not (record := current_record(run, "ml")):
        raise InputError("--lattices needs a run folder with its stages/", run)
    with reopen_job(corpus, run, scratch) as job:
        if not job.prepared.key.items() <= record["depends"].items():
            cause = f"is not the data that {run} was trained on; run its train command again"
            raise InputError(cause, locate_corpus(corpus))
        yield job


def _write_configs(settings: Settings, kind: str, frame_rate: float, out: Path) -> None:
    for name, mpe in ("mmi", "FALSE"), ("mpe", "TRUE"):
        values = {
            "HNETFILTER": "'gunzip -c $.gz'",
            "LATPROBSCALE": f"{settings.criterion.acoustic_scale:.10f}",
            "E": f"{settings.update.e:f}",
            "MINOCC": f"{settings.update.min_occupancy:f}",
            "ISMOOTHTAU": f"{settings.update.tau:f}",
            "ISMOOTHTAUW": f"{WEIGHTS_TAU:f}",
            "MPE": mpe,
        }
        if "N" in kind.split("_"):  # HTK drops the static energy only on loading
            values["TARGETKIND"] = kind
        if frame_rate != FRAMES_PER_SECOND:
            values["FRAMEDUR"] = f"{1 / frame_rate:f}"
        text = "".join(f"{key} = {value}\n" for key, value in values.items())
        write_text(out / "config" / f"{name}.cfg", text)


def export(
    system: System, source: Path, out: Path, lattices: bool, corpus: str | None = None
) -> HtkModel:
    """Write a system for HTK in the folder `out`, and with `lattices` also its training data.

    `source` is the run or file that the model is from. `corpus` replaces the one that it records.
    """
    check_fits(system, source)
    origin = read_origin(source, system.tying)
    corpus = corpus or origin.corpus
    _check_apart(out, source, corpus)
    if lattices and source.is_file():
        raise InputError("--lattices needs a run folder, and this is a model file", source)
    if lattices and not corpus:
        raise InputError("does not record its corpus; give that as --corpus", source)
    files = _SYSTEM_FILES + _DATA_FILES * lattices
    folders = [out / name for name in _DATA_FOLDERS * lattices]
    with guarded([out / name for name in files], [source], folders):
        htk = write_htk_system(system, out, origin.variance_floor, origin.names)
        if not (lattices and corpus):
            return htk
        with _reopened(source, corpus, out) as job:
            ml = ml_stage(job)
            if tying_digest(ml.state.tying) != tying_digest(system.tying):
                raise InputError(
                    "has a model older than its stages; run its train command again", source
                )
            if origin.variance_floor is None:
                htk = write_htk_system(system, out, ml.state.variance_floor, origin.names)
            start = lattice_stage(job, training_start(job, ml))
            write_htk_data(start.maker.data, settled(start.lattices), start.maker.scales, htk, out)
            write_arpa(out / "lm.arpa", job.prepared.lm.model)
            _write_configs(job.settings, htk.kind, ml.data.front_end.frame_rate, out)
    return htk
