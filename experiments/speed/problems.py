"""Each kind of training step, made by the recipe's own code for a synthetic corpus."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from experiments.speed.synthetic import Size, draw_model, write_corpus
from jaxmmi.recipe.job import Job, open_job
from jaxmmi.recipe.pipeline import steps_of
from jaxmmi.recipe.problem import first_batches
from jaxmmi.recipe.settings.defaults import with_data_defaults, with_method_defaults
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.start import MlModel, training_start
from jaxmmi.speech.datasets.alignments import AlignedShards, Aligner
from jaxmmi.speech.datasets.dataset import Dataset
from jaxmmi.speech.features.front_end import FRAMES_PER_SECOND
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.training.loop import State, Work, iteration_key
from jaxmmi.speech.training.ml.plan import MlPlan
from jaxmmi.speech.training.ml.structure import MlOptions, with_transforms
from jaxmmi.steps.step import Result

LATTICE_FREE, EXACT = "Lattice-free Gaussians", "The exact graph"
FMMI, FMLLR, NETWORK = "fMMI", "fMLLR", "A network"
PROBLEMS = {
    "ML by Viterbi": "criterion.name=ml",
    "ML by Baum-Welch": "criterion.name=ml ml.method=baum_welch",
    "Lattice MMI": "",
    "Lattice MPE": "criterion.name=mpe",
    FMMI: "train.schedule=f",
    # At a scale of 1 a CPU would sum this on the host, while it makes the batches.
    "Frame discrimination": "hypotheses.name=frame criterion.acoustic_scale=0.99",
    LATTICE_FREE: "hypotheses.name=lattice_free",
    EXACT: "hypotheses.name=graph",
    FMLLR: "features.adaptation=fmllr",
    NETWORK: "model.emission=tdnn criterion.name=boosted_mmi",
}


def as_on_a_gpu() -> AbstractContextManager:
    """Make the steps that are traced in a block take the forms that they have on a GPU."""
    return mock.patch("jax.default_backend", lambda: "gpu")


class _Adapting(NamedTuple):
    """fMLLR as a trainer. The model that it gives is the transforms, less the identity."""

    state: State
    data: Dataset

    def iterate(self, model: Any, state: Any, batches: Any, key: Any, minibatches: Any) -> Result:
        transforms = with_transforms(self.state, self.data, batches).transforms
        change: Any = transforms - np.eye(*transforms.shape[1:])
        return Result(change, state, {})


def _work(job: Job, state: State, size: Size) -> Work:
    settings, data, folder = job.settings, job.prepared.data, job.run.folder / "work"
    if settings.features.adaptation == "fmllr":
        align = Aligner(data).by(state.model, state.tying)
        aligned = AlignedShards(data, folder, len(data.shards["train"]), align)
        return Work(state, _Adapting(state, data), aligned)
    if settings.criterion.name == "ml":
        baum_welch = settings.ml.method == "baum_welch"
        options = MlOptions(len(state.occupancy), size.gaussians, passes=1, baum_welch=baum_welch)
        plan = MlPlan(data, options, folder)
        return plan.prepare(plan.iterations, state)
    start = training_start(job, MlModel(state, data, job.prepared.key, []))
    method, batches = first_batches(job, start)
    usual, others = steps_of(method, None)
    state = method.state._replace(update_state=usual.init(method.state.model))
    return Work(state, others.get(1, usual), batches)


@contextmanager
def opened(
    name: str, size: Size, seconds: float, folder: Path, words: Sequence[str] = ()
) -> Iterator[Work]:
    """Prepare one of the `PROBLEMS` on so much speech, with the defaults of a corpus of this size.

    Problems share their corpus and their lattices in `folder`. `words` are more settings.
    """
    corpus, run = folder / f"corpus-{seconds}", folder / f"run-{seconds}"
    if not corpus.exists():
        write_corpus(corpus, size, seconds)
    fixed = "features.as_stored=true", "data.held_out=0", f"data.lm={corpus / 'unigram.arpa'}"
    words = *fixed, "hypotheses.lm=decoding", *PROBLEMS[name].split(), *words
    settings = with_method_defaults(apply(Settings(), read_assignments(None, words)))
    frames = round(size.hours * 3600 * FRAMES_PER_SECOND)
    settings = with_data_defaults(settings, 16_000, frames, size.words)
    with open_job(str(corpus), run, settings, None) as job:
        remove_folder(run / "work")
        yield _work(job, draw_model(size), size)


def iterate(work: Work) -> Result:
    model = work.state.model
    key = iteration_key(model, work.seed, 1)
    return work.step.iterate(model, work.state.update_state, work.batches, key, None)
