"""The stage that estimates what refines a run's lattices in recognition."""

import numpy as np

from jaxmmi.recipe.job import Job
from jaxmmi.recipe.parts import make_aligner
from jaxmmi.recipe.runs.stages import Key
from jaxmmi.recipe.start import MlModel, Start
from jaxmmi.speech.datasets.alignments import AlignedShards
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.runtime.shards import Shards
from jaxmmi.speech.search.refinement import Refinement, same_gaussians
from jaxmmi.speech.training.refining import estimate_refinement


def refinement_stage(job: Job, ml: MlModel, start: Start) -> tuple[Refinement | None, Key]:
    """Give the refinement, if it is wanted, and what recognition then depends on.

    There is none if the model to be trained has other Gaussians, as a caller's own may. The ML
    model alone would gain, and the comparison would be unfair.
    """
    model, tying, data = ml.state.model, ml.state.tying, ml.data
    if not job.settings.decode.refine or not same_gaussians(
        job.own.model_from(start.state.model), np.asarray(model.emission.weights) > 0
    ):
        return None, {}
    with job.run.stage("refinement", ml.key) as stage:
        stored, work = Shards(stage.folder, Refinement), stage.folder / "work"
        if stored.missing(1):
            align = make_aligner(job.settings, data).by(model, tying)
            aligned = AlignedShards(data, work, len(data.shards["train"]), align)
            on_first_host(
                lambda: stored.write(0, [estimate_refinement(model.emission, tying, aligned)])
            )
        on_first_host(remove_folder, work)
    return stored.read(0)[0], stage.key
