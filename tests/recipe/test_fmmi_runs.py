"""fMMI in a run."""

import numpy as np
import pytest
from command_line import TINY, jaxmmi, metrics, outcome

from jaxmmi import InputError, decode, load
from jaxmmi.recipe.settings.overrides import apply
from jaxmmi.recipe.settings.schema import Settings


def test_it_climbs_resumes_exactly_and_loads_by_itself(corpus, finished, tmp_path):
    def train(run, iterations):
        settings = "train.schedule=f-t-f", "fmmi.gaussians=16", f"train.iterations={iterations}"
        places = "--corpus", corpus, "--out", tmp_path / run, "--from", finished
        assert jaxmmi("train", *places, *TINY, *settings, "train.final=last") == 0
        return tmp_path / run

    whole, first = train("whole", 3), load(train("broken", 1)).model
    second = load(train("broken", 2)).model
    assert outcome(train("broken", 3)) == outcome(whole)
    assert np.array_equal(first.encoder.biases, second.encoder.biases)
    assert not np.array_equal(first.emission.means, second.emission.means)
    assert np.array_equal(*(load(r).model.encoder.slopes for r in (whole, tmp_path / "broken")))

    values = [line["objective"] for line in metrics(whole, "discriminative")]
    assert values[0] == pytest.approx(metrics(finished, "discriminative")[0]["objective"], rel=1e-4)
    assert values[0] < values[1] < values[2]
    lines = (whole / "hyp/final.test.txt").read_text().splitlines()
    heard = decode(whole / "models/final.safetensors", [corpus / "test"])
    assert heard == {name: words for name, *words in map(str.split, lines)}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"fmmi.gaussians": 8}, "need an f"),
        ({"train.schedule": "f-t", "model.emission": "discrete"}, "needs model.emission=gmm"),
        ({"train.schedule": "f-t", "update.name": "adam"}, "not with optax"),
    ],
)
def test_senseless_settings_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        apply(Settings(), values)
