"""The stages from audio to report, in order."""

from pathlib import Path
from typing import Any

from jaxmmi.corpus.corpus import Skipped
from jaxmmi.datasets.skipping import NO_NUMERATOR
from jaxmmi.formats.versioned_json import read_json
from jaxmmi.recipe.assessment import Assessment
from jaxmmi.recipe.discriminative_stage import discriminative_stage
from jaxmmi.recipe.job import Job, open_job
from jaxmmi.recipe.loading import REJECTED, model_path
from jaxmmi.recipe.own_parts import OwnParts
from jaxmmi.recipe.runs.results import write_results
from jaxmmi.recipe.start import ml_stage, training_start, with_lattices_if_needed
from jaxmmi.runtime.hosts import on_first_host
from jaxmmi.settings.schema import Settings


def run_pipeline(
    corpus: str, out: Path, settings: Settings, donor: Path | None, own: OwnParts | None = None
) -> dict[str, Any]:
    """Do whatever the run folder lacks, and return the contents of its results.json."""
    with open_job(corpus, out, settings, donor, own) as job:
        _run_stages(job)
        return read_json(out / "results.json")


def _run_stages(job: Job) -> None:
    ml = ml_stage(job)
    start, unaligned = training_start(job, ml), ml.unaligned
    assessment = Assessment(job.prepared, ml.data, ml.state, job.run)
    ml_dev = assessment.decode_dev("ml", ml.state.model, ml.key)
    before = after = assessment.test("ml", ml.state.model, ml_dev, iteration=0)
    rejected, rejected_path = None, model_path(job.run.folder, REJECTED)
    if job.settings.train.iterations:
        start = with_lattices_if_needed(job, start)
        network = job.settings.model.emission == "tdnn"
        trained = assessment.for_network(start.state) if network else assessment
        final = discriminative_stage(job, start, trained, ml_dev)
        final_dev = trained.decode_dev("final", final.model, final.key, ml_dev)
        if job.settings.train.final == "best" and (wer := trained.rejection(ml_dev, final_dev)):
            trained.save(REJECTED, final.model, final_dev)
            path = rejected_path.relative_to(job.run.folder).as_posix()
            rejected = {"iteration": final.iteration, "dev_wer": wer, "model": path}
        else:
            after = trained.test("final", final.model, final_dev, final.iteration)
        unaligned = unaligned + final.unaligned
    if after is before:
        assessment.save("final", ml.state.model, ml_dev)
    if not rejected:
        on_first_host(rejected_path.unlink, missing_ok=True)
    reasons = {each.id: each.reason for each in start.faults}
    skipped = [Skipped(name, reasons.get(name, NO_NUMERATOR)) for name in unaligned]
    facts = {
        **job.own.facts(job.settings),
        "emission": job.settings.model.emission,
        "hypotheses": job.settings.hypotheses.name,
        "rejected": rejected,
        "stages": job.run.times,
        "lattices": start.quality or {},
    }
    results = job.prepared, before, after, job.log.lines, skipped, facts
    on_first_host(write_results, job.run.folder, *results)
