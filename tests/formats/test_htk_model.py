import dataclasses
import gzip
import re

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.model import read_htk_model, write_htk_model

MACROS = """~o <HmmSetId> tiny <VecSize> 2 <mfcc_0_d_k>
~v varFloor1 <Variance> 2 0.1 0.2
~s 'the "pause"' <NumMixes> 3
<Mixture> 1 0.25 <Mean> 2 1 2 <Variance> 2 3 4 <GConst> 1.0
<Mixture> 3 0.75 <Mean> 2 5 6 <Variance> 2 7 8
~t "T" <TransP> 3 0 0.4 0.6  0 0.5 0.5  0 0 0
"""
HMMS = r"""~h sp <BeginHMM> <NumStates> 3 <State> 2 ~s "the \"pause\"" ~t T <EndHMM>
~h "a-\303\251+b" <BeginHMM> <NumStates> 4
<State> 3 ~s 'the "pause"'
<State> 2 <Mean> 2 -1 -2 <Variance> 2 1e-1 2
<TransP> 4 0 1 0 0  0 0.3 0.7 0  0 0 0.2 0.8  0 0 0 0
<EndHMM>"""


@pytest.fixture
def read(tmp_path):
    def read(*contents, names="sp\na-é+b\nc-\\303\\251+b a-é+b\n"):
        paths = [tmp_path / f"{number}.mmf" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / "list").write_bytes(names.encode())
        return read_htk_model(paths, tmp_path / "list")

    return read


@pytest.fixture(scope="module")
def reference(shared):
    return shared / "reference/htk"


@pytest.fixture(scope="module")
def mle(reference):
    return read_htk_model([reference / "mle.mmf"], reference / "tiedlist")


def structure(htk):
    names = htk.hmm_names, htk.state_names, htk.transition_names, htk.phones
    return names, htk.index, htk.kind, [array.tolist() for array in htk.hmms]


def assert_same(htk, other, rtol=0.0):
    assert structure(htk) == structure(other)
    arrays = [jax.tree.leaves((each.model, each.variance_floor)) for each in (htk, other)]
    for one, two in zip(*arrays, strict=True):
        np.testing.assert_allclose(one, two, rtol=rtol)


def test_a_model_in_two_files(read):
    htk = read(MACROS, HMMS)
    assert (htk.kind, htk.phones) == ("MFCC_D_0", ("sp", "é"))
    assert htk.index == {"a-é+b": 0, "c-é+b": 0, "sp": 1}
    assert [array.tolist() for array in htk.hmms] == [[[1, 0], [0, -1]], [1, 0], [1, 0]]
    mixtures = htk.model.emission
    assert mixtures.weights.tolist() == [[0.25, 0, 0.75], [1, 0, 0]]
    assert mixtures.means[0].tolist() == [[1, 2], [0, 0], [5, 6]]
    assert mixtures.variances[0].tolist() == [[3, 4], [1, 1], [7, 8]]
    np.testing.assert_allclose(htk.variance_floor, [0.1, 0.2])
    tee = [[0, 0.4, 0, 0.6], [0, 0.5, 0, 0.5], [0, 0, 0, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(htk.model.transitions[0], tee)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_in_any_encoding(read, encoding):
    text = (MACROS + HMMS).replace("\n", "\r\n")
    assert_same(read(text.encode(encoding)), read(MACROS, HMMS))


def test_round_trip_leaves_out_empty_components(read, tmp_path):
    htk = read(MACROS, HMMS)
    write_htk_model(tmp_path / "out", htk)
    assert_same(read((tmp_path / "out").read_text()), htk)

    weights = np.array([[0, 0, 1], [1, 0, 0]], np.float32)
    model = eqx.tree_at(lambda model: model.emission.weights, htk.model, weights)
    write_htk_model(tmp_path / "out", dataclasses.replace(htk, model=model))
    assert re.findall(r"<MIXTURE> (\d)", (tmp_path / "out").read_text()) == ["3"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<VecSize> 2", "<StreamInfo> 2 1 1", "line 1: several streams"),
        ("<VecSize> 2", "<VecSize> 2 <FullC>", "line 1: full covariances"),
        ("<VecSize> 2", "<InputXform> ~j x", "transforms"),
        ("<Mean> 2 5 6", '~u "m"', "line 5: tied means"),
        ("<Variance> 2 7 8", '~v "v"', "tied variances"),
        ("varFloor1", "grand", "tied variances"),
        ("0.75 ", "0.75 ~m x ", "tied Gaussians"),
        ("2 5 6", "3 5 6 7", "dimension is 3"),
        ("2 5 6", "2 5 x", "line 5: expected 2 numbers"),
        ("2 5 6", "2 5 1e99", "infinite"),
        ("7 8", "7 0", "variance is not positive"),
        ("<Mixture> 3", "<Mixture> 4", "component 4"),
        ("0.4 0.6", "0.4 0.7", "sum to 1"),
        ("~t T", "~t U", "line 7: the macro U"),
        ("~h sp", "~h sil", "list, line 1: .* no HMM sp"),
        ("<mfcc_0_d_k>", "", "parameter kind"),
    ],
)
def test_refusals_name_the_cause(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read((MACROS + HMMS).replace(old, new))


def test_text_cut_anywhere_is_refused(read):
    for length in range(len(MACROS + HMMS)):
        with pytest.raises(InputError):
            read((MACROS + HMMS)[:length])


def test_damaged_binary_is_refused(read, reference):
    data = (reference / "mle.bin.mmf").read_bytes()[:6000]
    random = np.random.default_rng(0)
    for length in random.integers(1, len(data), 200):
        damaged = bytearray(data[:length])
        damaged[random.integers(length)] = random.integers(256)
        with pytest.raises(InputError):
            read(bytes(damaged))


def test_binary_equals_text(reference, mle):
    assert mle.model.emission.means.shape == (282, 2, 39)
    assert (len(mle.hmm_names), len(mle.index), mle.kind) == (386, 38150, "MFCC_D_A_Z_0")
    assert_same(read_htk_model([reference / "mle.bin.mmf"], reference / "tiedlist"), mle, 2e-6)


def test_writes_what_htk_wrote(reference, mle, tmp_path):
    original = reference / "after_herest.mmf.gz"
    htk = read_htk_model([original], reference / "tiedlist")
    assert structure(htk) == structure(mle)
    assert (htk.model.emission.weights == 0).sum() == 3
    write_htk_model(tmp_path / "out", htk)
    assert_same(read_htk_model([tmp_path / "out"], reference / "tiedlist"), htk)

    texts = gzip.decompress(original.read_bytes()).decode(), (tmp_path / "out").read_text()
    theirs, ours = (sorted(re.findall(r'~. ".*"|<MEAN>|<TRANSP> \d', text)) for text in texts)
    assert ours == theirs
    theirs, ours = (sorted(map(float, re.findall(r"<GCONST> (\S+)", text))) for text in texts)
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
