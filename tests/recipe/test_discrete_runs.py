"""Discrete models, diphones and fragments, from the settings to decoding, on synthetic speech."""

import numpy as np
import pytest
from command_line import TINY, jaxmmi, metrics, results
from tiny_models import random_model

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.recipe.job import open_first_model
from jaxmmi.recipe.loading import load, model_path
from jaxmmi.recipe.settings.overrides import apply, read_assignments
from jaxmmi.recipe.settings.schema import DiscreteSettings, Settings
from jaxmmi.speech.datasets.fragments import find_cuts
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.formats.archive import open_archive
from jaxmmi.speech.language.lexicon import SILENCE
from jaxmmi.speech.search.alignment import Alignment
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.quantising import streams

GIVEN = [0.8, 0.6, 1.6, 1.0]
PAPER = (
    *("model.emission=discrete", "model.context=diphone", "train.fragments=3", "ml.gaussians=1"),
    *("discrete.codewords=64", "discrete.energy_codewords=8", "discrete.second_derivatives=false"),
    *(f"discrete.exponents={GIVEN}", "train.evaluate_every=0"),
)


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("discrete")
    assert jaxmmi("train", "--corpus", corpus, "--out", out, *TINY, *PAPER) == 0
    return out


def test_training_raises_the_objective_from_the_given_exponents(run):
    lines = metrics(run, "discriminative")
    assert lines[0]["objective"] < lines[1]["objective"] < lines[2]["objective"] < 0
    assert [line["compilations"] for line in lines[1:]] == [0, 0]
    ml, final = (load(model_path(run, s)).model.emission for s in ("ml", "final"))
    assert ml.exponents == pytest.approx(GIVEN) and final.exponents != pytest.approx(GIVEN)
    assert final.exponents.sum() == pytest.approx(sum(GIVEN))
    assert lines[-1]["exponent_delta_cepstra"] == pytest.approx(final.exponents[2])
    assert [len(book.codewords) for book in final.codebooks] == [64, 8, 64, 8]


@pytest.mark.parametrize(
    "words",
    [
        "criterion.name=smbr hypotheses.name=graph",
        "hypotheses.name=frame train.fragments=0",
    ],
)
def test_other_competitors_raise_their_objective(run, corpus, tmp_path, words):
    place = "--corpus", corpus, "--out", tmp_path, "--from", run
    assert jaxmmi("train", *place, *TINY, *PAPER, "train.iterations=2", *words.split()) == 0
    first, second = metrics(tmp_path, "discriminative")
    assert first["objective"] < second["objective"]


def test_the_model_file_decodes(run, corpus, capsys):
    assert results(run)["final"]["test"]["wer"] < 60
    capsys.readouterr()
    assert jaxmmi("decode", "--model", run, corpus / "test") == 0
    tested = (run / "hyp/final.test.txt").read_text()
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(tested.splitlines())
    with open_archive(model_path(run, "final"), 6) as archive:
        assert archive.header["format"] == 6


def test_diphones_depend_on_the_left_phone_alone(run):
    table = load(model_path(run, "ml")).tying.table
    assert table.shape[2:] == (1, 1) and (table != table[:1]).any()


def test_every_three_words_are_a_fragment(run, corpus):
    texts = (path.read_text() for path in corpus.glob("train/*/*/*.txt"))
    words = [len(line.split()) - 1 for text in texts for line in text.splitlines()]
    assert metrics(run, "ml")[-1]["utterances"] == len(words) and results(run)["skipped"] == []
    assert metrics(run, "discriminative")[0]["utterances"] == sum(-(-n // 3) for n in words)


def test_gaussians_cannot_start_from_a_discrete_model_with_the_same_states(run):
    first = open_first_model(str(run), Settings())
    ml = State(random_model(0), first.system.tying, np.ones(2), np.ones(7))
    with pytest.raises(InputError, match="another kind of emission"):
        first.starting(ml, data=None)


def test_cuts_fall_between_words_and_in_the_middle_of_pauses():
    phones = [  # phone, position in its word, frames
        *[(SILENCE, 0, 10), (1, 1, 3), (2, 2, 4), (3, 3, 5)],
        *[(1, 3, 6), (NONE, NONE, 2), (2, 1, 3), (1, 0, 3), (3, 2, 3)],
        *[(SILENCE, 0, 20), (2, 3, 4), (SILENCE, 0, 5)],
    ]
    phone, position, duration = np.array(phones).T
    alignment = Alignment(np.column_stack([phone, phone, phone, position]), duration, np.zeros(0))
    assert [each.tolist() for each in find_cuts(alignment, 5, 2)] == [[2, 4], [22, 49]]
    assert [each.tolist() for each in find_cuts(alignment, 5, 3)] == [[3], [29]]
    for whole in (find_cuts(alignment, 5, 5), find_cuts(alignment, 6, 2), find_cuts(None, 5, 2)):
        assert not len(whole.word) and not len(whole.frame)


def columns(kind, dim, **settings):
    front_end = FrontEnd(16000, np.zeros(dim), 0.0, kind=kind)
    return [each.columns.tolist() for each in streams(front_end, DiscreteSettings(**settings))]


def test_each_front_end_has_its_energy_in_a_codebook_apart():
    assert columns("mfcc", 3) == [[1, 2], [0], [4, 5], [3], [7, 8], [6]]
    assert columns("MFCC_0_D_A", 9) == [[0, 1], [2], [3, 4], [5], [6, 7], [8]]
    assert columns("PLP_E_0_D", 8, second_derivatives=False) == [[0, 1], [2, 3], [4, 5], [6, 7]]
    for kind in ("MFCC_D_A", "MFCC_E_D", "MFCC_E_N_D_A"):
        with pytest.raises(InputError, match=kind):
            columns(kind, 12)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("discrete.codewords=64", "need model.emission=discrete"),
        ("train.fragments=3 hypotheses.name=frame", "has none"),
        ("model.emission=discrete features.transform=lda", "mixes up"),
        ("model.emission=discrete discrete.exponents=[1,2]", "needs 6 values"),
        ("model.emission=discrete model.variances=state", "are for Gaussians"),
        ("model.emission=discrete train.schedule=tu-t", "no Gaussians"),
        ("model.emission=discrete update.constant=global", "update.e sets"),
        ("model.emission=discrete update.parts=m", "discrete.train chooses"),
        ("model.emission=discrete discrete.train=probabilities discrete.train_scale=true", "fixed"),
    ],
)
def test_senseless_combinations_are_refused(words, reason):
    with pytest.raises(InputError, match=reason):
        apply(Settings(), read_assignments(None, words.split()))
