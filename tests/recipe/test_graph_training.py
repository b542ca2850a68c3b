"""Training on looped lattices and on the whole graph, on synthetic speech."""

import pytest
from command_line import TINY, jaxmmi, metrics

from jaxmmi.errors import InputError
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings


def test_fresh_looped_lattices_raise_an_objective_that_the_whole_graph_bounds(
    corpus, finished, tmp_path
):
    settings = ["hypotheses.name=looped", "hypotheses.refresh=always", "train.iterations=2"]
    settings += ["diagnostics.exact_gap=true", "diagnostics.gap_every=2", "train.evaluate_every=0"]
    settings += ["criterion.name=boosted_mmi", "criterion.boost=0.02"]
    settings += ["criterion.acoustic_scale=0.125"]  # the whole graph then compiles in one form
    words = ["--corpus", corpus, "--out", tmp_path, "--from", finished, *TINY, *settings]
    assert jaxmmi("train", *words) == 0
    first, second = metrics(tmp_path, "discriminative")
    assert first["objective"] < second["objective"] < 0
    assert first["utterances"] == metrics(finished, "discriminative")[0]["utterances"]
    assert second["lattice_age"] == 0 and second["exact_gap"] > 0
    assert 0 < second["exact_relative_gap"] < 1


def test_a_graph_that_is_too_large_is_refused_before_any_work(corpus, tmp_path, capsys):
    settings = ["hypotheses.name=graph", "graph.max_states=10"]
    assert jaxmmi("train", "--corpus", corpus, "--out", tmp_path / "run", *settings) == 2
    assert " states and " in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "key", "value", "reason"),
    [
        ("graph", "criterion.name", "mpe", "needs phone boundaries"),
        ("looped", "criterion.scale", "phones", "no phone boundaries"),
        ("graph", "hypotheses.refresh", "always", "no lattices to refresh"),
        ("graph", "graph.pair_beam", 50.0, "needs hypotheses.name=looped"),
        ("nbest", "graph.language_model", False, "looped or graph"),
        ("looped", "graph.free_times", True, "needs hypotheses.name=nbest"),
        ("frame", "criterion.lm_weight", 15.0, "no words"),
        ("frame", "criterion.name", "ml", "cannot go with"),
    ],
)
def test_what_makes_no_sense_is_refused(name, key, value, reason):
    with pytest.raises(InputError, match=reason):
        apply(Settings(), {"hypotheses.name": name, key: value})
