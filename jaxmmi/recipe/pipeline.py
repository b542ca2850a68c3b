"""The stages from audio to report in order, and the discriminative stage itself."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.feature_offset import feature_offset
from jaxmmi.recipe.assessment import Assessment, Decoded, Judge
from jaxmmi.recipe.competitors import Method, make_hypotheses, make_refresh, whole_graph
from jaxmmi.recipe.job import Job, open_job
from jaxmmi.recipe.loading import REJECTED, model_path
from jaxmmi.recipe.own_parts import OwnParts
from jaxmmi.recipe.parts import em_step, make_criterion, make_update
from jaxmmi.recipe.refining import refinement_stage
from jaxmmi.recipe.runs.results import write_results
from jaxmmi.recipe.runs.stages import Key
from jaxmmi.recipe.settings.defaults import settled
from jaxmmi.recipe.settings.dependencies import DISCRIMINATIVE
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.recipe.start import Start, ml_stage, training_start, with_lattices_if_needed
from jaxmmi.speech.corpora.survey import NO_NUMERATOR
from jaxmmi.speech.files import remove_folder
from jaxmmi.speech.formats.archive import read_json
from jaxmmi.speech.hypotheses.base import Gap, Hypotheses, Iteration
from jaxmmi.speech.hypotheses.chunks import ChunkedSpeech
from jaxmmi.speech.hypotheses.lattices import LatticeHypotheses
from jaxmmi.speech.runtime.hosts import on_first_host
from jaxmmi.speech.training.discriminative import Diagnostics, exact_gap, train_discriminatively
from jaxmmi.speech.training.loop import Trainer
from jaxmmi.speech.training.network import NetworkTrainer, network_step
from jaxmmi.speech.training.training_errors import TrainingErrors
from jaxmmi.speech.utterances import Skipped
from jaxmmi.steps.fmmi import make_fmmi_steps
from jaxmmi.steps.step import Step, make_step
from jaxmmi.updates.update import Update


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
    refinement = refinement_stage(job, ml, start)
    assessment = Assessment(job.prepared, ml.data, ml.state, job.run, *refinement)
    ml_dev = assessment.decode_dev("ml", ml.state.model, ml.key)
    before = after = assessment.test("ml", ml.state.model, ml_dev, iteration=0)
    rejected, rejected_path = None, model_path(job.run.folder, REJECTED)
    if job.settings.train.iterations:
        start = with_lattices_if_needed(job, start)
        network = job.settings.model.emission == "tdnn"
        trained = assessment.for_network(start.state, start.maker.data) if network else assessment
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


class FinalModel(NamedTuple):
    model: AcousticModel
    iteration: int
    key: Key
    unaligned: list[str]


def method_of(job: Job, start: Start) -> Method:
    """Make the model and the criterion to train, with the caller's own parts in them."""
    state = start.state._replace(model=job.own.model_from(start.state.model))
    if _iterations_of("f", job.settings):
        offset = feature_offset(state.model.emission, job.settings.fmmi.gaussians, state.occupancy)
        state = state._replace(model=replace(state.model, encoder=offset))
    criterion = make_criterion(job.settings) if job.own.criterion is None else job.own.criterion
    return Method(job.settings, state, criterion, start.maker, start.lattices, start.aligned)


def _iterations_of(kind: str, settings: Settings) -> list[int]:
    return [n for n, each in enumerate(settings.train.schedule.split("-"), 1) if each == kind]


def steps_of(
    method: Method, own: Update | None
) -> tuple[Step | NetworkTrainer, dict[int, Trainer]]:
    """Make the usual step, and fMMI's for the iterations that train the offset."""
    settings, state = method.settings, method.state
    rule = make_update(settings, state, own)
    if method.aligned:
        weights = settings.tdnn.cross_entropy, settings.tdnn.output_penalty
        criterion = replace(method.criterion, accuracy_kind=method.accuracy)
        return network_step(criterion, rule, *weights), {}
    if not (iterations := _iterations_of("f", settings)):
        return make_step(method.criterion, rule), {}
    steps = make_fmmi_steps(
        method.criterion,
        rule,
        settings.fmmi.learning_rate,
        variance_floor=state.variance_floor,
        pooling=settings.model.variances,
    )
    return steps.gaussians, dict.fromkeys(iterations, steps.offset)


def discriminative_stage(
    job: Job, start: Start, assessment: Assessment, ml_dev: Decoded
) -> FinalModel:
    """Train, and give the model that the development set chooses."""
    settings, prepared, method = job.settings, job.prepared, method_of(job, start)
    train, log = settings.train, partial(job.log.write, "discriminative")
    step, other_steps = steps_of(method, job.own.update)
    # The ML stage covers this setting, unless HTK's model stands in for it.
    trellis = job.htk and not start.lattices and settings.ml.method != "viterbi"
    with job.run.stage(
        "discriminative",
        start.key,
        job.own.key(start.state.model),
        prepared.depends(*DISCRIMINATIVE),
        prepared.depends("ml.method") if trellis else {},
    ) as stage:
        judge = assessment.judge(ml_dev, stage.folder)  # first, since it may edit the history
        work = stage.folder / "work"
        hypotheses = make_hypotheses(method, work)
        if isinstance(hypotheses, ChunkedSpeech):
            on_first_host(hypotheses.denominator.write_openfst, stage.folder / "denominator.txt")
        trained = train_discriminatively(
            method.state,
            step,
            hypotheses,
            settled(train.iterations),
            stage.folder,
            diagnostics=_diagnostics(method, hypotheses, judge, work),
            minibatch=settled(settings.update.minibatch),
            seed=settings.seed,
            split_after=_iterations_of("tu", settings),
            split_fraction=train.split_share,
            other_steps=other_steps,
            on_commit=log,
            split_at_random=train.split_at_random,
            last_objective=settings.diagnostics.last_objective,
            after_split=[em_step(settings, method.state)] * train.split_passes,
        )
        lines = judge.complete(trained.lines, trained.model_after)
        on_first_host(remove_folder, work)
    log(lines)
    best = judge.best(lines)
    unaligned = [name for line in lines for name in line["unaligned"]]
    key = {**stage.key, "final iteration": best}
    return FinalModel(trained.model_after(best), best, key, unaligned)


def _diagnostics(method: Method, hypotheses: Hypotheses, judge: Judge, work: Path) -> Diagnostics:
    settings, refresh = method.settings, make_refresh(method)
    graph = cache(partial(whole_graph, method, work))  # built only if a gap is ever measured

    def against_graph(iteration: Iteration) -> Gap:
        assert isinstance(hypotheses, LatticeHypotheses), "only lattices have a gap"
        return exact_gap(hypotheses, graph(), method.criterion, iteration)

    return Diagnostics(
        judge.dev_wer,
        judge.every,
        TrainingErrors(method.maker, method.lattices, refresh.sampled, work / "first"),
        settings.diagnostics.costly_every,
        against_graph if settings.diagnostics.exact_gap else None,
        refresh.regime,
    )
