"""Warnings about a model that is left over, or far worse than ML's."""

import os

import pytest

from jaxmmi.recipe.loading import warn_of_unfit_model
from jaxmmi.recipe.runs.stages import open_run
from jaxmmi.speech.files import write_text
from jaxmmi.speech.formats.archive import write_json


def finish(folder, ml=40, final=30):
    with open_run(folder) as run:
        run.write_config("seed = 0")
        for name in ("features", "shards", "ml", "ml_dev"):
            with run.stage(name):
                pass
    errors = {"ml": ml, "final": final}
    for name in errors:
        write_text(folder / f"models/{name}.safetensors", "")
        os.utime(folder / f"models/{name}.safetensors", (0, 0))
    scores = {name: {"dev": {"errors": n, "wer": n / 4}} for name, n in errors.items()}
    write_json(folder / "results.json", scores)


@pytest.mark.parametrize("stage", ["ml", "final"])
@pytest.mark.parametrize("change", ["nothing", "a setting", "an input"])
def test_a_model_from_before_an_interrupted_change(tmp_path, caplog, stage, change):
    finish(tmp_path)
    with open_run(tmp_path) as run:
        run.write_config("seed = 1" if change == "a setting" else "seed = 0")
        with run.stage("ml", {"@lexicon": "new"} if change == "an input" else {}):
            pass
    warn_of_unfit_model(tmp_path, stage)
    warn_of_unfit_model(tmp_path / f"models/{stage}.safetensors", "final")
    said = caplog.text.count(f"the {stage} model may be of earlier settings")
    assert said == (0 if change == "nothing" else 2)


def test_the_ml_model_of_a_run_under_way_is_not_doubted(tmp_path, caplog):
    finish(tmp_path)
    (tmp_path / "results.json").unlink()
    os.utime(tmp_path / "run.json", (0, 0))
    os.utime(tmp_path / "models/ml.safetensors")
    warn_of_unfit_model(tmp_path, "ml")
    assert not caplog.text


@pytest.mark.parametrize(("ml", "final", "warns"), [(40, 200, 1), (40, 46, 0), (1, 3, 0)])
def test_a_final_model_far_worse_than_ml(tmp_path, caplog, ml, final, warns):
    finish(tmp_path, ml, final)
    warn_of_unfit_model(tmp_path, "ml")
    warn_of_unfit_model(tmp_path, "final")
    assert len(caplog.records) == caplog.text.count("(50.00% against 10.00% WER)") == warns
