"""`jaxmmi train`, on synthetic speech."""

import shutil
import subprocess
import time

import numpy as np
import pytest
from command_line import COMMAND, TINY, jaxmmi, metrics, outcome, results, snapshot

from jaxmmi.recipe.assessment import is_clearly_worse
from jaxmmi.recipe.loading import load, model_path
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.lattices.paths import best_path
from jaxmmi.speech.recognition.decoding import transcribe_all


def variant(corpus, finished, run, *settings):
    assert (
        jaxmmi("train", "--corpus", corpus, "--out", run, "--from", finished, *TINY, *settings) == 0
    )
    return run


def objectives(run, stage="discriminative"):
    return [line["objective"] for line in metrics(run, stage)]


def check_trained(run, finished):
    assert objectives(run)[0] < objectives(run)[-1] not in objectives(finished)
    assert not any(line["compilations"] for line in metrics(run, "discriminative")[1:])
    assert results(run)["final"]["test"]["wer"] < 60


def test_the_run_folder(finished):
    lines, found = metrics(finished, "discriminative"), results(finished)
    assert [line["iteration"] for line in lines] == [1, 2, 3]
    assert objectives(finished)[0] < objectives(finished)[1] < objectives(finished)[2] < 0
    assert objectives(finished, "ml")[-1] > objectives(finished, "ml")[0] + 5
    assert [line["compilations"] for line in lines[1:]] == [0, 0]
    best = min(line["dev_wer"] for line in lines)
    assert lines[found["final"]["iteration"] - 1]["dev_wer"] == best == found["final"]["dev"]["wer"]
    assert found["format"] == 1 and found["skipped"] == [] and found["corpus"]["synthetic"]
    assert found["ml"]["test"]["wer"] < 50
    assert found["lattices"]["numerator"]["oracle_wer"] == 0
    assert found["lattices"]["denominator"]["density"] > found["lattices"]["numerator"]["density"]
    assert set(outcome(finished)["words"]) == {
        f"{model}.{split}.txt" for model in ("ml", "final") for split in ("dev", "test")
    }
    assert "synthetic" in (finished / "report.html").read_text()


def test_its_config_repeats_a_run_and_from_leaves_the_donor_alone(
    corpus, finished, tmp_path, capsys
):
    before = snapshot(finished)
    words = ["--out", tmp_path, "--from", finished, "--config", finished / "config.toml"]
    assert jaxmmi("train", "--corpus", corpus, *words) == 0
    printed = capsys.readouterr()
    assert printed.err.count("Taking") == len(results(finished)["stages"])
    assert "--config sat" not in printed.out
    assert outcome(tmp_path) == outcome(finished)
    variant(corpus, finished, tmp_path, "train.iterations=4")
    assert "--config sat" in capsys.readouterr().out  # only to a user who chose no config
    assert snapshot(finished) == before


def test_more_iterations_carry_on(corpus, finished, tmp_path):
    run = tmp_path / "run"
    shutil.copytree(finished, run)
    shutil.rmtree(run / "stages/discriminative")
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY, "train.iterations=1") == 0
    first = metrics(run, "discriminative")
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY) == 0
    assert metrics(run, "discriminative")[:1] == first
    assert outcome(run) == outcome(finished)


def test_a_changed_setting_redoes_only_what_depends_on_it(corpus, finished, tmp_path, capsys):
    run = tmp_path / "run"
    shutil.copytree(finished, run)
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY, "update.e=0.5") == 0
    redone = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Redoing")]
    assert redone[0] == "Redoing discriminative, because update.e changed from 1.0 to 0.5"
    assert [line.split()[1] for line in redone[1:]] == ["final_dev,", "final_test,"]
    assert metrics(run, "ml") == metrics(finished, "ml")
    assert (
        objectives(run)[0] == objectives(finished)[0] < objectives(finished)[1] < objectives(run)[1]
    )


def test_killed_again_and_again_it_ends_as_an_unbroken_run(corpus, finished, tmp_path):
    run, random = tmp_path / "run", np.random.default_rng(0)
    command = [*COMMAND, "train", "--corpus", str(corpus), "--out", str(run), *TINY]
    moments = ["features", "ml/work/3", "ml/checkpoint-0008", "ml/work/15", "ml_dev", "lattices"]
    moments += ["discriminative/work", "discriminative/checkpoint-0002", "final_dev"]
    for moment in moments:
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not (run / "stages" / moment).exists():
                time.sleep(0.005)
            time.sleep(random.uniform(0, 0.05))
            process.kill()
        assert process.returncode == -9
    subprocess.run(command, check=True, capture_output=True)
    assert outcome(run) == outcome(finished)
    assert not list(run.rglob("work"))


@pytest.mark.parametrize("devices", [1, 3])
def test_any_number_of_devices_gives_the_same_model(corpus, finished, tmp_path, devices):
    shards = len(list((finished / "stages/lattices").glob("*.safetensors")))
    assert shards % 2 and shards % 3
    run = tmp_path / "run"
    shutil.copytree(finished, run)
    for stage in ("discriminative", "final_dev", "final_test"):
        shutil.rmtree(run / "stages" / stage)
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY, f"train.devices={devices}") == 0
    assert objectives(run) == pytest.approx(objectives(finished), abs=1e-6)
    ours, theirs = (load(model_path(each, "final")).model for each in (run, finished))
    np.testing.assert_allclose(ours.emission.means, theirs.emission.means, atol=2e-3)
    np.testing.assert_allclose(ours.emission.variances, theirs.emission.variances, rtol=2e-3)
    assert outcome(run)["words"] == outcome(finished)["words"]


@pytest.mark.parametrize(
    "settings",
    [
        "hypotheses.name=word_lattice update.constant=phone_floored criterion.lm_weight=15 "
        "hypotheses.lm=decoding",
        "criterion.name=boosted_mmi hypotheses.refresh=always criterion.threshold=-0.1",
        "criterion.name=smbr criterion.scale=frames hypotheses.lm_order=2",
        "hypotheses.name=best",
        "ml.method=baum_welch model.short_pause=false model.context=whole_word",
        "features.transform=lda_mllt features.dim=20 model.variances=global model.mixtures=max",
    ],
)
def test_other_methods_raise_their_objective(corpus, finished, tmp_path, settings):
    quick = "train.iterations=2", "train.evaluate_every=0", "train.final=last"
    check_trained(variant(corpus, finished, tmp_path, *settings.split(), *quick), finished)


@pytest.mark.parametrize(
    "settings",
    [
        "train.schedule=tu-tu-t",
        "update.name=adam update.parts=tmvw update.decay=cosine update.warmup_steps=1",
        "hypotheses.name=nbest hypotheses.refresh_every=3 criterion.exponent=0.5",
    ],
)
def test_a_run_carries_on_across_splits_optimiser_steps_and_lists(
    corpus, finished, tmp_path, settings
):
    words = *settings.split(), "train.evaluate_every=0", "train.final=last"
    whole = variant(corpus, finished, tmp_path / "whole", *words)
    if "tu" not in settings:  # a split changes shapes, and so compiles again
        check_trained(whole, finished)
    for iterations in (1, 2, 3):
        run = variant(corpus, finished, tmp_path / "run", *words, f"train.iterations={iterations}")
    assert outcome(run) == outcome(whole)
    sizes = [line["gaussians"] for line in metrics(run)[-4:]]
    assert (sizes[0] < sizes[1] < sizes[2] == sizes[3]) == ("tu" in settings)


def test_splitting_at_random_takes_as_many_gaussians_but_others(corpus, finished, tmp_path):
    words = "train.schedule=tu-t", "train.iterations=2", "train.evaluate_every=0"
    chosen, control = (
        metrics(variant(corpus, finished, tmp_path / x, *words, f"train.split_at_random={x}"))[-1]
        for x in ("false", "true")
    )
    assert chosen["gaussians"] == control["gaussians"]
    assert chosen["objective"] != control["objective"]


def test_twins_are_born_a_known_distance_apart_and_em_parts_them(corpus, finished, tmp_path):
    words = "train.schedule=tu", "train.iterations=1", "train.evaluate_every=0", "ml.gaussians=1"
    born = metrics(variant(corpus, finished, tmp_path, *words))[-1]
    parted = metrics(variant(corpus, finished, tmp_path, *words, "train.split_passes=3"))[-1]
    assert born["twin_distance"] == pytest.approx(0.4 * np.sqrt(39), rel=1e-4)
    assert parted["twin_distance"] > 1.2 * born["twin_distance"]
    assert parted["objective"] == born["objective"]


def test_another_runs_model_makes_lattices_that_all_sizes_share(corpus, finished, tmp_path, capsys):
    words = "train.iterations=1", "train.evaluate_every=0", f"hypotheses.model={finished}"
    small = variant(corpus, finished, tmp_path / "small", *words, "ml.gaussians=1")
    capsys.readouterr()
    large = variant(corpus, small, tmp_path / "large", *words)
    assert "Taking lattices" in capsys.readouterr().err
    assert results(small)["lattices"] == results(large)["lattices"] != results(finished)["lattices"]
    assert objectives(small)[0] < objectives(large)[0]
    given = "--corpus", corpus, "--out", tmp_path / "other", "--from", finished, *TINY, *words
    assert jaxmmi("train", *given, "model.context=monophone") == 2
    assert "has other states" in capsys.readouterr().err


def test_the_last_objective_is_what_one_more_iteration_logs(corpus, finished, tmp_path):
    run = variant(corpus, finished, tmp_path / "run", "diagnostics.last_objective=true")
    last = metrics(run)[-1]["last_objective"]
    longer = variant(corpus, finished, tmp_path / "longer", "train.iterations=4")
    assert last == pytest.approx(objectives(longer)[3], rel=1e-5)


@pytest.mark.parametrize("source", ["", "stages/discriminative/checkpoint-0002"])
def test_runs_can_be_chained(corpus, finished, tmp_path, source):
    words = "--corpus", corpus, "--out", tmp_path, *TINY, f"train.init={finished / source}"
    assert jaxmmi("train", *words, "train.iterations=1") == 0
    assert metrics(tmp_path, "ml") == metrics(finished, "ml")
    assert objectives(tmp_path)[0] > objectives(finished)[0] + 1e-4


def test_parallel_models_are_trained_apart_and_the_search_picks_one(corpus, tmp_path, capsys):
    speakers = sorted(path.name for path in (corpus / "train").iterdir())
    (tmp_path / "groups").write_text(
        "".join(f"{name} {'fm'[int(name) % 2]}\n" for name in speakers)
    )
    run, settings = (
        tmp_path / "run",
        (f"model.groups={tmp_path / 'groups'}", "model.context=word_internal"),
    )
    assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY, *settings) == 0
    lines, recogniser = metrics(run, "ml"), load(model_path(run, "ml"))
    assert lines[-1]["states"] == 2 * lines[-3]["states"]
    assert lines[-1]["objective"] > lines[-2]["objective"] + 0.2
    assert objectives(run)[0] < objectives(run)[-1]
    table, size = recogniser.tying.table, recogniser.tying.hmms_per_group
    assert (table[:, :, :, 3] == table[:1, :, :1, 3]).all() and (
        table[..., 0] != table[:1, ..., 0]
    ).any()

    utterances = read_recordings([corpus / "train"], None)
    agree = []
    for utterance, heard in transcribe_all(recogniser, utterances):
        name, lattice = utterance.id, heard.lattice
        hmms = lattice.hmm[best_path(lattice, recogniser.scales)]
        (group,) = set(hmms[hmms >= 0] // size)
        agree.append(group == int(name.split("-")[0]) % 2)
    assert np.mean(agree) > 0.9


def test_decoding_settings_judge_the_same_checkpoints_again(corpus, finished, tmp_path, capsys):
    run = shutil.copytree(finished, tmp_path / "run")
    lm, text = tmp_path / "unigram.arpa", finished / "ref/dev.txt"
    assert jaxmmi("lm", "estimate", text, "--order", 1, "--out", lm) == 0

    def checkpoints():
        files = run.glob("stages/discriminative/checkpoint-*/*")
        return {path: path.stat().st_mtime_ns for path in files}

    def errors(*words):
        assert jaxmmi("train", "--corpus", corpus, "--out", run, *TINY, *words) == 0
        assert checkpoints() == trained and objectives(run) == objectives(finished)
        return [line.get("dev_wer") for line in metrics(run, "discriminative")]

    trained, usual = checkpoints(), [line["dev_wer"] for line in metrics(finished)[-3:]]
    assert errors("train.evaluate_every=0") == [None] * 3
    assert results(run)["final"]["iteration"] == 3
    assert errors("train.evaluate_every=2") == [None, usual[1], None]
    assert errors("train.evaluate_by=rescoring") == pytest.approx(usual, abs=3)
    worse = errors("decode.word_penalty=150", "decode.max_active=500", "--lm", lm)
    assert min(worse) > max(usual) and results(run)["final"]["dev"]["wer"] == min(worse)
    assert errors() == usual and outcome(run) == outcome(finished)
    assert not list(run.rglob("work"))


def test_a_clearly_worse_model_gives_way_to_ml_unless_the_last_is_wanted(
    corpus, finished, tmp_path, capsys
):
    harm = "update.name=adam", "update.learning_rate=1", "train.iterations=1"
    found = results(variant(corpus, finished, tmp_path, *harm, "train.evaluate_every=0"))
    assert found["final"] == found["ml"] | {"iteration": 0}
    assert found["rejected"]["dev_wer"] > found["ml"]["dev"]["wer"] + 10
    assert found["rejected"]["model"] in capsys.readouterr().out
    rejected = tmp_path / found["rejected"]["model"]
    ml, final, other = (
        load(x).model.emission.means for x in (model_path(tmp_path, "ml"), tmp_path, rejected)
    )
    np.testing.assert_array_equal(final, ml)

    found = results(variant(corpus, finished, tmp_path, *harm, "train.final=last"))
    assert found["final"]["iteration"] == 1 and not found["rejected"] and not rejected.exists()
    np.testing.assert_array_equal(load(tmp_path).model.emission.means, other)


@pytest.mark.parametrize(
    ("before", "after", "worse"),
    [
        ([0] * 50, [1] * 5 + [0] * 45, False),  # a few errors
        ([1] * 20 + [0] * 30, [0] * 20 + [1] * 30, False),  # as many changes for the better
        ([20] * 100, [21] * 100, False),  # sure, but a twentieth
        ([1] * 20 + [0] * 30, [1] * 40 + [0] * 10, True),
        ([0, 1], [8, 9], True),  # few utterances, with every word wrong
    ],
)
def test_a_few_errors_do_not_make_a_model_clearly_worse(before, after, worse):
    assert is_clearly_worse(before, after) == worse


def test_with_nothing_held_out_it_trains_on_everything_and_reports_no_error_rate(
    corpus, tmp_path, capsys
):
    words = "data.held_out=0", "model.context=monophone", "ml.gaussians=1", "train.iterations=1"
    assert jaxmmi("train", "--corpus", corpus / "test", "--out", tmp_path, *TINY, *words) == 0
    found = results(tmp_path)
    assert found["corpus"]["utterances"] == len(list((corpus / "test").rglob("*.wav")))
    assert found["final"]["iteration"] == 1 and "%" not in capsys.readouterr().out
    assert "dev_wer" not in metrics(tmp_path)[-1] and not list(tmp_path.glob("hyp/*"))
    assert jaxmmi("decode", "--model", tmp_path, corpus / "dev") == 0
    assert jaxmmi("report", tmp_path) == 0


def test_rescoring_with_the_same_model_changes_nothing(corpus, finished, tmp_path):
    text, lm = tmp_path / "text", tmp_path / "trigram.arpa"
    lines = [
        line for path in corpus.glob("train/*/*/*.txt") for line in path.read_text().splitlines()
    ]
    text.write_text("\n".join(line.split(maxsplit=1)[1] for line in lines))
    assert jaxmmi("lm", "estimate", text, "--order", 3, "--out", lm) == 0
    found = results(variant(corpus, finished, tmp_path / "run", "--lm", lm, f"decode.rescore={lm}"))
    assert "<td>trigram.arpa</td>" in (tmp_path / "run/report.html").read_text()
    (rescored,) = found["rescored"]
    assert rescored["language_model"] == found["language_model"]
    for model in ("ml", "final"):
        assert all(rescored[model][split] == found[model][split] for split in ("dev", "test"))
