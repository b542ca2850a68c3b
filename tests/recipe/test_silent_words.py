"""A stored system reads a transcript as `train` did."""

from dataclasses import replace

from jaxmmi.recipe.loading import load
from jaxmmi.speech.recognition.vocabulary import with_more_words


def test_a_model_file_remembers_the_words_that_are_silence(finished, tmp_path):
    system = load(finished)
    first, second = system.lexicon.words[:2]
    replace(system, lexicon=replace(system.lexicon, silent=("hush",))).save(tmp_path / "model")
    (tmp_path / "more").write_text(f"pau sil\nNEW {system.lexicon.phones[1]}\n")
    system = with_more_words(load(tmp_path / "model"), tmp_path / "more")
    assert system.spell(f"Hush, {first}-{second} pau new") == (first, second, "NEW")
