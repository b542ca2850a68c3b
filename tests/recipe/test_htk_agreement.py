"""Agreement with HTK 3.4.1, within ten times what a double-precision implementation differs by."""

import csv

import numpy as np
import pytest

from jaxmmi.cli.main import main
from jaxmmi.criteria.likelihood import MaximumLikelihood
from jaxmmi.denominators.denominator import Batch, listing
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.recipe.htk.hmmirest import HtkData, reestimate
from jaxmmi.speech.formats.htk.config import read_htk_config
from jaxmmi.speech.formats.htk.features import read_htk_features, read_script
from jaxmmi.speech.formats.htk.mlf import read_mlf
from jaxmmi.speech.formats.htk.model import read_htk_model
from jaxmmi.speech.packing.stored_batches import BatchFiles, StoredBatches
from jaxmmi.speech.packing.transcripts import pack_transcripts, trellis
from jaxmmi.steps.step import make_step
from jaxmmi.updates import maximum_likelihood


@pytest.fixture
def htk(shared, monkeypatch):
    monkeypatch.chdir(shared / "reference/htk")
    return shared / "reference/htk"


def load(folder, name="mle.mmf"):
    return read_htk_model([folder / name], folder / "tiedlist")


def table(path):
    with path.open() as file:
        return {row["utt"]: row for row in csv.DictReader(file, delimiter="\t")}


def assert_same_model(ours, theirs):
    mine, other = ours.emission, theirs.emission
    present = np.asarray(other.weights > 0)
    assert np.array_equal(mine.weights > 0, present)
    assert (np.abs(mine.means - other.means) / np.sqrt(other.variances))[present].max() < 2.5e-4
    assert np.abs(mine.variances / other.variances - 1)[present].max() < 1.4e-3
    assert np.abs(mine.weights - other.weights).max() < 4.1e-5
    assert np.abs(ours.transitions - theirs.transitions).max() < 4.1e-5


def command(folder, out, config, *flags):
    words = ["--model", "mle.mmf", "--hmm-list", "tiedlist", "--features", "train.scp"]
    words += ["--num", "lat/num", "--den", "lat/den", "--htk-config", str(config)]
    return main(["reestimate", *words, "--out", str(out), *flags])


def one_step(folder, config, append=True, den="lat/den"):
    data = HtkData(read_script(folder / "train.scp"), folder / "lat/num", folder / den, append)
    return reestimate(load(folder), data, read_htk_config(config), "mv", devices=1)


def by_name(done, values):
    return {
        name: value
        for names, row in zip(done.names, values, strict=True)
        for name, value in zip(names, row[1:], strict=False)
    }


@pytest.mark.parametrize(
    ("name", "parts", "objective", "unchanged", "floored"),
    [
        ("mmi", "mv", -0.008304, 564 - 481, 0),
        ("mmi_all", "tmvw", -0.008304, 564 - 547, 145),
        ("mpe", "mv", 0.929251, 564 - 481, 33),
    ],
)
def test_hmmirest_step(htk, tmp_path, capsys, name, parts, objective, unchanged, floored):
    out = tmp_path / "new.mmf"
    assert command(htk, out, f"config/{name}.cfg", "--update", parts, "--append-numerator") == 0
    printed = dict(map(str.split, capsys.readouterr().out.splitlines()))
    assert float(printed["objective"]) == pytest.approx(objective, abs=2e-6)
    assert int(printed["unchanged_gaussians"]) == unchanged
    assert int(printed["floored_variances"]) == floored
    assert_same_model(load(htk, out).model, load(htk, f"after_{name}.mmf.gz").model)


def test_lattice_scores_and_accuracies(htk):
    done, rows = one_step(htk, htk / "config/mpe.cfg"), table(htk / "lattice_scores.tsv")
    outcome, totals = done.result.outcome, done.result.outcome.totals
    frames = np.maximum(outcome.frames, 1)
    for column, values, bound in [
        ("num_loglik_per_frame", (totals.numerator + totals.offset) / frames, 1.1e-5),
        ("den_loglik_per_frame", (totals.denominator + totals.offset) / frames, 1.1e-5),
        ("mpe_accuracy", totals.accuracy, 1.3e-3),
        ("ref_phones", outcome.units, 0),
    ]:
        expected = {name: float(row[column]) for name, row in rows.items()}
        assert by_name(done, values) == pytest.approx(expected, abs=bound, rel=0)


def test_the_spoken_words_count_once_unless_appended(htk):
    config = htk / "config/mmi.cfg"
    twice, once = (one_step(htk, config, append, den="lat/num").result for append in (True, False))
    assert twice.outcome.value[twice.outcome.found] == pytest.approx(-np.log(2), abs=1e-4)
    assert once.metrics["utterances"] == 40 and not once.outcome.value.any()
    assert np.allclose(once.model.emission.means, load(htk).model.emission.means, atol=1e-4)


def test_herest_step(htk, tmp_path):
    start, labels = load(htk), read_mlf(htk / "triphones.mlf")
    allowed = np.asarray(start.model.transitions)[start.hmms.transition] > 0
    script = read_script(htk / "train.scp")
    features = [read_htk_features(entry)[0] for entry in script]
    graphs = []
    for entry, frames in zip(script, features, strict=True):
        hmm = np.array([start.index[label] for label in labels[entry.name]], np.int32)
        graphs.append(trellis(hmm, 0 * hmm, 0 * hmm + len(frames), allowed))
    files, names = BatchFiles(tmp_path, LatticeDenominator(negligible=0.0)), [""] * len(script)
    packed = pack_transcripts(features, graphs, start.hmms)
    files.write_batch(0, Batch(listing(names, names, [*map(len, features)]), packed, None))
    step = make_step(
        MaximumLikelihood(), maximum_likelihood(variance_floor=start.variance_floor), 1
    )
    result = step.iterate(start.model, (), StoredBatches(files, [0]))

    rows = table(htk / "herest_scores.tsv")
    expected = [float(rows[entry.name]["loglik_per_frame"]) for entry in script]
    per_frame = result.outcome.value[0, 1:41] / result.outcome.frames[0, 1:41]
    assert per_frame == pytest.approx(expected, abs=9e-5, rel=0)
    assert_same_model(result.model, load(htk, "after_herest.mmf.gz").model)
    assert result.metrics["floored_variances"] == 624


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("PROBSCALE = 2", "only 1 is supported"),
        ("MWE = T", "not supported"),
        ("E = -1", "positive"),
    ],
)
def test_unsupported_settings_are_refused(htk, tmp_path, capsys, line, message):
    (tmp_path / "c.cfg").write_text(f"# one\n{line}\n")
    assert command(htk, tmp_path / "new.mmf", tmp_path / "c.cfg") == 2
    error = capsys.readouterr().err
    assert "c.cfg, line 2" in error and message in error
    assert not (tmp_path / "new.mmf").exists()
