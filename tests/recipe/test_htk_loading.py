"""HTK's features as they are usually stored: static, and not always 10 ms apart."""

import gzip
import re
import shutil

import numpy as np
import pytest
from command_line import jaxmmi, results

from jaxmmi.errors import InputError
from jaxmmi.recipe.inputs import configured_kind, kind_for_model
from jaxmmi.recipe.settings.schema import HtkSettings
from jaxmmi.speech.formats.htk.features import read_htk_features, read_script, write_htk_features
from jaxmmi.speech.formats.htk.slf import read_slf

KIND = "MFCC_D_A_Z_0"


@pytest.fixture(scope="module")
def static(shared, tmp_path_factory):
    """HTK's own system, with its features less their deltas, and with frames of 8 ms."""
    theirs, ours = shared / "reference/htk", tmp_path_factory.mktemp("static")
    for name in ("mle.mmf", "tiedlist", "dict", "words.mlf", "train.scp", "unigram.arpa"):
        shutil.copyfile(theirs / name, ours / name)
    for entry in read_script(theirs / "train.scp"):
        frames = read_htk_features(theirs / entry.path).frames
        write_htk_features(ours / entry.path, frames[:, :13] + 3, "MFCC_0", frame_rate=125)
        for side in ("num", "den"):
            text = gzip.decompress((theirs / f"lat/{side}/{entry.name}.lat.gz").read_bytes())
            time = r"(\bt=|:[^,:\s]+,)([\d.]+)"
            faster = re.sub(time, lambda t: f"{t[1]}{float(t[2]) * 0.8:.3f}", text.decode())
            (ours / "lat" / side).mkdir(parents=True, exist_ok=True)
            (ours / f"lat/{side}/{entry.name}.lat").write_text(faster)
    return ours


def test_reestimate_converts_by_targetkind(shared, static, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(static)
    words = ["reestimate", "--model", "mle.mmf", "--hmm-list", "tiedlist", "--update", "mv"]
    words += ["--features", "train.scp", "--num", "lat/num", "--den", "lat/den"]
    words += ["--append-numerator", "--out", tmp_path / "new.mmf"]
    assert jaxmmi(*words) == 2
    assert f"TARGETKIND = {KIND}" in capsys.readouterr().err
    assert jaxmmi(*words, "--htk-config", shared / "reference/htk/config/mmi.cfg") == 0
    assert float(capsys.readouterr().out.split()[1]) == pytest.approx(-0.008304, abs=2e-6)


def test_a_run_converts_to_its_models_kind_and_keeps_the_period(shared, static, tmp_path, capsys):
    run, name = tmp_path / "run", "an108-mdxn-b"
    settings = "train.iterations=0", "train.devices=2"
    assert jaxmmi("train", "--corpus", static, "--out", run, *settings) == 0
    assert results(run)["ml"]["test"]["wer"] < 30

    file, stored = static / f"feat/{name}.mfc", shared / f"reference/htk/feat/{name}.mfc"
    assert jaxmmi("decode", "--model", run, "--lattices", tmp_path, file) == 0
    frames = read_htk_features(stored).frames
    assert read_slf(tmp_path / f"{name}.lat", frame_rate=125).lattice.time[-1] == len(frames)
    assert jaxmmi("decode", "--model", run, stored) == 2
    assert "frame period of 100000" in capsys.readouterr().err

    assert jaxmmi("align", "--model", run, "--corpus", static, "--out", tmp_path) == 0
    rows = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    end = max(float(row[2]) + float(row[3]) for row in rows if row[0] == name)
    assert 0.6 < end / (len(frames) / 125) <= 1.01

    assert jaxmmi("export", "--model", run, "--out", tmp_path / "out", "--lattices") == 0
    assert "skipped" not in capsys.readouterr().err
    assert "FRAMEDUR = 0.008" in (tmp_path / "out/config/mmi.cfg").read_text()
    exported, kind = read_htk_features(tmp_path / f"out/feat/{name}.mfc")
    assert kind == KIND
    np.testing.assert_allclose(exported, frames, atol=1e-4)


def test_the_windows_come_from_the_configuration_beside_the_model(tmp_path):
    def kind(**given):
        settings = HtkSettings(model=(str(tmp_path / "hmm9/hmmdefs"),), **given)
        return kind_for_model("MFCC_0", KIND, settings, tmp_path / "data")

    (tmp_path / "config.toml").write_text("[train]\n")
    (tmp_path / "coding.cfg").write_text("TARGETKIND = MFCC_0\nDELTAWINDOW = 9\n")
    assert kind() == KIND
    (tmp_path / "config").write_text("HPARM: TARGETKIND = MFCC_0_D_A_Z\nDELTAWINDOW = 3\n")
    assert (kind(), kind(config="none")) == (f"{KIND} DELTAWINDOW=3", KIND)
    (tmp_path / "other.cfg").write_text("TARGETKIND = MFCC_0_D_A_Z\n")
    with pytest.raises(InputError, match="choose one as htk.config"):
        kind()
    with pytest.raises(InputError, match=f"coding.cfg.*the model is for {KIND}"):
        kind(config=str(tmp_path / "coding.cfg"))

    settings = HtkSettings(config=str(tmp_path / "config"))
    assert configured_kind("MFCC_0", settings) == f"{KIND} DELTAWINDOW=3"
    with pytest.raises(InputError, match="line 1: .*cannot be made from the corpus's PLP"):
        configured_kind("PLP", settings)
