"""Between HTK's names for HMMs and our table of contexts."""

from dataclasses import replace

import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import initial_transitions, tie
from jaxmmi.speech.formats.htk.model import (
    HtkModel,
    read_htk_model,
    write_hmm_list,
    write_htk_model,
)
from jaxmmi.speech.formats.htk.trees import read_trees
from jaxmmi.speech.formats.htk.tying import contexts, import_system, name_parts, write_dictionary
from jaxmmi.speech.formats.lexicon import read_lexicon
from jaxmmi.speech.language.lexicon import build_lexicon
from jaxmmi.speech.search.network import build_network

LEXICON = build_lexicon({"A": {("a",): 0.0}, "BAB": {("b", "a", "b"): 0.0}})


def system_of(tmp_path, names, tee=("sp",), lexicon=LEXICON):
    """An HMM of one state for each name."""
    hmms = (
        f"~h {name} <BeginHMM> <NumStates> 3 <State> 2 <Mean> 1 0 <Variance> 1 1 <TransP> 3 0 "
        f"{'0.5 0.5' if name in tee else '1 0'} 0 0.5 0.5 0 0 0 <EndHMM>"
        for name in names.split()
    )
    (tmp_path / "mmf").write_text("\n".join(["~o <USER>", *hmms]))
    (tmp_path / "list").write_text("\n".join(names.split()))
    htk = read_htk_model([tmp_path / "mmf"], tmp_path / "list")
    return import_system(htk, lexicon, {}, tmp_path / "list")


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sil sp a b", "sil a b a b"),
        ("SIL A B", "SIL A B A B"),
        ("sil sp a b+a b-a+b a-b", "sil a b+a b-a+b a-b"),
        ("sil sil-a a-a b-a sil-b a-b b-b", "sil sil-a a-b b-a a-b"),
    ],
)
def test_each_kind_of_context(tmp_path, names, expected):
    system = system_of(tmp_path, names)
    a_bab = np.array([(0, 0, 0, 0), (0, 1, 2, 3), (1, 2, 1, 1), (2, 1, 2, 0), (1, 2, 0, 2)])
    assert [system.names.hmms[hmm] for hmm in system.tying.lookup(a_bab)] == expected.split()
    assert system.names.hmms[system.tying.short_pause] == "sp"
    assert system.has_pause == ("sp" in names)


@pytest.mark.parametrize(
    ("names", "tee", "message"),
    [
        ("pau a b", (), "no silence HMM"),
        ("sil a", (), "no HMM b, .* the dictionary's phones"),
        ("sil a b+a a-b b-a+a", (), r"no HMM b-a\+b, .* htk.trees"),
        ("sil a b", ("b",), "b is a tee model"),
    ],
)
def test_refusals(tmp_path, names, tee, message):
    with pytest.raises(InputError, match=message):
        system_of(tmp_path, names, tee)


def test_the_contexts_are_those_of_the_search():
    shape = 3, 3, 3, 4
    tying = tie(np.arange(np.prod(shape) * 3).reshape(*shape, 3))
    searched = set(build_network(LEXICON, tying, [0, 1]).unit_hmm.tolist())
    wanted = [(a, b, c if b else 0, place) for (a, _), (b, place), (c, _) in contexts(LEXICON)]
    assert set(tying.lookup(np.array(wanted)).tolist()) == searched


def test_trees_give_the_list_that_hhed_made_from_them(shared):
    folder = shared / "reference/htk"
    full = read_htk_model([folder / "mle.mmf"], folder / "tiedlist")
    few = replace(full, index={name: full.index[name] for name in full.hmm_names})
    lexicon, trees = read_lexicon(folder / "dict"), read_trees(folder / "trees")
    listed, grown = (
        import_system(*each, folder) for each in [(full, lexicon, {}), (few, lexicon, trees)]
    )
    assert len(grown.names.index) > 5 * len(few.index)
    assert grown.names.index.items() <= listed.names.index.items()
    assert grown.names.hmms == listed.names.hmms


@pytest.mark.parametrize("shape", [(1, 5, 1, 1), (5, 5, 1, 1), (5, 5, 5, 1), (5, 5, 5, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_any_tying_comes_back(tmp_path, shape, seed):
    random, phones = np.random.default_rng(seed), ["+N+", "2", "a:", "é"]
    words = {f"W{n}": {tuple(random.choice(phones, 1 + n % 4).tolist()): -n / 8} for n in range(9)}
    lexicon = build_lexicon(words | {"'EM": {tuple(phones): 0.0}})
    states = 2 * np.arange(15).reshape(1, 5, 1, 1, 3) + random.integers(2, size=(*shape, 3))
    states[:, 0] = states[:, 0, :1, :1]  # silence depends on its left alone
    used, states = np.unique(states, return_inverse=True)
    tying, count = tie(states.reshape(*shape, 3)), len(used)
    means = np.arange(count, dtype=np.float32).reshape(count, 1, 1)
    model = AcousticModel(
        GaussianMixtures(1 + 0 * means[..., 0], means, 1 + means), initial_transitions(5)
    )
    names = name_parts(tying, lexicon, count)
    parts = names.hmms, names.states, names.transitions
    htk = HtkModel(model, tying.hmms, names.index, names.phones, None, "USER", *parts)
    write_htk_model(tmp_path / "mmf", htk)
    write_hmm_list(tmp_path / "list", htk)
    write_dictionary(tmp_path / "dict", lexicon, names)

    htk = read_htk_model([tmp_path / "mmf"], tmp_path / "list")
    back = import_system(htk, read_lexicon(tmp_path / "dict"), {}, tmp_path / "list")
    np.testing.assert_array_equal(back.model.emission.means, means)
    np.testing.assert_array_equal(back.model.transitions, model.transitions)
    np.testing.assert_array_equal(back.tying.hmms.states, tying.hmms.states)
    number = [back.names.phones.index(name) for name in names.phones]
    wanted = np.array([(a, b, c, place) for (a, _), (b, place), (c, _) in contexts(lexicon)])
    renumbered = np.column_stack([np.take(number, wanted[:, :3]), wanted[:, 3]])
    np.testing.assert_array_equal(back.tying.lookup(renumbered), tying.lookup(wanted))
    assert back.lexicon.words == lexicon.words
    for ours, theirs in zip(lexicon.pronunciations, back.lexicon.pronunciations, strict=True):
        assert theirs.phones == tuple(number[phone] for phone in ours.phones)
        assert theirs.log_probability == pytest.approx(ours.log_probability, abs=1e-6)


def test_a_dictionary_keeps_its_stress_and_loses_its_escapes(tmp_path):
    (tmp_path / "dict").write_text("CAF\\303\\211 ae1 ey0 sp\n\\'EM ae0 sp\n")
    lexicon = read_lexicon(tmp_path / "dict", keep_stress=True)
    system = system_of(tmp_path, "sil sp ae0 ae1 ey0", lexicon=lexicon)
    assert system.lexicon.words == ("'EM", "CAFÉ")
    assert system.lexicon.phones == ("sil", "ae0", "ae1", "ey0")
