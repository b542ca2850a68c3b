"""Against archives that Kaldi's own code writes, through kaldi_native_io."""

import kaldi_native_io as kaldi
import numpy as np
import pytest
from corpus_writers import ark, make

from jaxmmi.errors import InputError
from jaxmmi.speech.corpora.layouts import read_recordings
from jaxmmi.speech.formats import kaldi_features
from jaxmmi.speech.formats.sources import read_stored
from jaxmmi.speech.utterances import KaldiMatrix

RANDOM = np.random.default_rng(0)
MATRICES = {"a": RANDOM.normal(3, 9, (40, 13)), "é": RANDOM.normal(size=(2, 13))}
METHODS = ("kSpeechFeature", "kTwoByteAuto", "kOneByteAuto", "kAutomaticMethod")


def read(path):
    return {each.id: read_stored(each)[0] for each in read_recordings([path], None)}


@pytest.mark.parametrize("form", ["float", "double", "text", *METHODS])
def test_every_form_reads_as_kaldi_reads_it(tmp_path, form):
    target = f"ark,{'t,' * (form == 'text')}scp:{tmp_path}/raw.ark,{tmp_path}/raw.scp"
    kind = "Compressed" if form in METHODS else "Double" if form == "double" else "Float"
    method = [getattr(kaldi.CompressionMethod, form)] if form in METHODS else []
    with getattr(kaldi, f"{kind}MatrixWriter")(target) as writer:
        for name, matrix in MATRICES.items():
            writer.write(name, matrix.astype(float if form == "double" else np.float32), *method)
    first, second = (tmp_path / "raw.scp").read_text().splitlines()
    make(tmp_path, {"feats.scp": f"{first}[3:9,2:5]\n{second}[:,0:3]\n"})
    for source in ("ark:raw.ark", "scp:raw.scp", "scp:feats.scp"):
        with kaldi.SequentialFloatMatrixReader(source.replace(":", f":{tmp_path}/")) as reader:
            expected = {name: matrix.copy() for name, matrix in reader}
        found = read(tmp_path / source[4:])
        assert list(found) == list(expected) == list(MATRICES)
        for name, matrix in expected.items():
            np.testing.assert_allclose(found[name], matrix, atol=1e-5, strict=True)


@pytest.mark.parametrize(
    ("matrix", "where", "message"),
    [
        (np.ones((5, 2)), KaldiMatrix(3), "no matrix of features at byte 3"),
        (np.ones((5, 2)), KaldiMatrix(2, range(20)), "goes past"),
        (np.ones((0, 0)), KaldiMatrix(2), "empty"),
        (np.full((5, 2), np.nan), KaldiMatrix(2), "NaN"),
        (np.ones((9, 12)), KaldiMatrix(2), "over the limit of 100 values"),
    ],
)
def test_unusable_matrices(tmp_path, monkeypatch, matrix, where, message):
    monkeypatch.setattr(kaldi_features, "MAX_VALUES", 100)
    make(tmp_path, {"x.ark": ark({"a": matrix})[0]})
    with pytest.raises(InputError, match=message):
        kaldi_features.read_matrix(tmp_path / "x.ark", where)
