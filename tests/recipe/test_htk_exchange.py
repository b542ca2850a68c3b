"""`jaxmmi export`, and training that starts from an HTK system."""

import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from command_line import jaxmmi, metrics, results

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.recipe.htk.export import export
from jaxmmi.recipe.htk.start import with_htk_files
from jaxmmi.recipe.loading import load
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings
from jaxmmi.speech.formats.htk.model import read_htk_model


@pytest.fixture(scope="module")
def exported(finished, tmp_path_factory):
    out = tmp_path_factory.mktemp("exported")
    words = "--model", finished, "--stage", "ml", "--format", "htk", "--out", out, "--lattices"
    assert jaxmmi("export", *words) == 0
    return out


def train(corpus, out, *settings):
    return jaxmmi("train", "--corpus", corpus, "--out", out, "train.devices=2", *settings)


def lines(path):
    return sorted(path.read_text().splitlines())


def test_an_exported_system_comes_back_and_takes_the_same_step(
    finished, exported, tmp_path, capsys
):
    run, again = tmp_path / "run", tmp_path / "again"
    assert len(lines(exported / "train.scp")) == results(finished)["corpus"]["utterances"]
    assert train(exported, run, "train.iterations=1") == 0
    ours, theirs = (load(each, "ml") for each in (finished, run))
    for pair in zip(
        *(jax.tree.leaves((r.model, r.tying.hmms)) for r in (ours, theirs)), strict=True
    ):
        np.testing.assert_array_equal(*pair)
    assert lines(run / "hyp/ml.test.txt") == lines(finished / "hyp/ml.test.txt")
    before, after = (metrics(each, "discriminative")[0] for each in (finished, run))
    for key in ("objective", "numerator_loglik", "utterances"):
        assert after[key] == pytest.approx(before[key], abs=1e-5)

    assert jaxmmi("export", "--model", run, "--stage", "ml", "--out", again) == 0
    for name in ("model.mmf", "tiedlist", "dict"):
        assert (again / name).read_text() == (exported / name).read_text()
    assert jaxmmi("export", "--model", run, "--out", exported) == 2
    capsys.readouterr()
    assert jaxmmi("decode", "--model", run, exported / "test.scp") == 0
    assert sorted(capsys.readouterr().out.splitlines()) == lines(run / "hyp/final.test.txt")


def test_an_exported_model_goes_back_onto_its_audio(corpus, finished, exported, tmp_path):
    assert (
        train(corpus, tmp_path, "--from", finished, f"htk.model={exported}", "train.iterations=0")
        == 0
    )
    assert lines(tmp_path / "hyp/ml.test.txt") == lines(finished / "hyp/ml.test.txt")
    assert not metrics(tmp_path)


def test_htks_own_system_needs_no_settings_and_keeps_its_names(shared, tmp_path):
    folder, run, out = shared / "reference/htk", tmp_path / "run", tmp_path / "out"
    assert train(folder, run, "train.iterations=0") == 0
    assert results(run)["ml"]["test"]["wer"] < 30
    assert jaxmmi("export", "--model", run, "--out", out, "--lattices") == 0
    theirs = read_htk_model([folder / "mle.mmf"], folder / "tiedlist")
    ours = read_htk_model([out / "model.mmf"], out / "tiedlist")
    for name in ("index", "kind", "hmm_names", "state_names", "transition_names"):
        assert getattr(ours, name) == getattr(theirs, name)
    arrays = (
        jax.tree.leaves((each.model, each.hmms, each.variance_floor)) for each in (ours, theirs)
    )
    for pair in zip(*arrays, strict=True):
        np.testing.assert_array_equal(*pair)
    for file in lines(out / "train.scp"):
        assert (out / file).read_bytes() == (folder / file).read_bytes()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("htk.lattices={}/lat/num", "must hold the folders num and den"),
        ("htk.hmm_list={}/dict", "define no HMM"),
        ("htk.model={}/config", "holds no model.mmf"),
        ("train.fragments=3", "htk.lattices=none"),
    ],
)
def test_bad_settings_are_refused_before_any_work(exported, tmp_path, capsys, setting, message):
    assert train(exported, tmp_path / "run", setting.format(exported)) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_model_for_other_features_is_refused(corpus, exported, tmp_path, capsys):
    model = (exported / "model.mmf").read_text().replace("<USER>", "<PLP_0>")
    (tmp_path / "model.mmf").write_text(model.replace("jaxmmi-", "theirs-"))
    shutil.copy(exported / "tiedlist", tmp_path)
    for data in (corpus, exported):
        assert train(data, tmp_path / "run", f"htk.model={tmp_path}") == 2
        assert "is for PLP_0 features" in capsys.readouterr().err


def test_settings_for_an_ml_model_pass_over_the_corpuss_own(exported):
    def starts_from_it(**assignments):
        return with_htk_files(apply(Settings(), assignments), exported).htk.has_model

    assert starts_from_it(**{"criterion.name": "mpe"})
    assert not starts_from_it(**{"ml.gaussians": 2})
    assert not starts_from_it(**{"htk.model": "none"})


def test_what_htk_cannot_hold_is_named(finished, tmp_path):
    sound = load(finished, "ml")
    mixtures, transitions = sound.model.emission, sound.model.transitions
    for setting, change in {
        "model.mixtures": {"model": AcousticModel(replace(mixtures, best_only=True), transitions)},
        "model.groups": {"tying": sound.tying.for_groups(2, mixtures.num_states)},
        "130 bytes": {"lexicon": replace(sound.lexicon, words=("é" * 70,))},
    }.items():
        with pytest.raises(InputError, match=setting):
            export(replace(sound, **change), finished, tmp_path / "out", lattices=False)
    assert not (tmp_path / "out").exists()


def test_lattices_need_the_data_that_the_run_had(corpus, finished, tmp_path, capsys):
    other = shutil.copytree(corpus, tmp_path / "other")
    with (other / "lexicon.txt").open("a") as file:
        file.write("NEW N UW\n")
    words = "--model", finished, "--out", tmp_path / "out", "--lattices", "--corpus", other
    assert jaxmmi("export", *words) == 2
    assert "is not the data" in capsys.readouterr().err
