"""Exported lattices, walked path by path under HMMIRest's rules."""

import gzip

import numpy as np
import pytest
from tiny_lattices import all_paths, path_words, random_lattice

from jaxmmi.arrays import NONE
from jaxmmi.speech.formats.htk.slf import read_slf, relabel, with_hmmirest_weights
from jaxmmi.speech.formats.htk.slf_marked import write_marked_slf
from jaxmmi.speech.lattices.lattice import Scales, graph_scores

WORDS, HMMS, SCALES = ["A", "<script>", 'a"b'], ["w", "x", "y", "z"], Scales(12.5, -3.0, 2.0)


def paths_of(lattice, scales):
    """(words, phones with their lengths, weight) of each path."""
    weights = graph_scores(lattice, scales)
    lengths = lattice.time[lattice.target] - lattice.time[lattice.source]
    return [
        (
            [WORDS[word] for word in path_words(lattice, path)],
            [(HMMS[lattice.hmm[arc]], lengths[arc]) for arc in path if lattice.hmm[arc] != NONE],
            weights[path].sum(),
        )
        for path in all_paths(lattice)
    ]


def paths_in_hmmirest(text):
    """It joins phones that meet at a node, and so cannot cross an arc that has none."""
    rows = [dict(field.split("=", 1) for field in line.split()) for line in text.splitlines()]
    header, words = rows[2], [row["W"] for row in rows if "I" in row]
    links = [row for row in rows if "J" in row]
    for side in "SE":  # HTK demands one start and one end
        assert len({link[side] for link in links}) == len(words) - 1
    arcs = [link for link in links if "d" in link]

    def onward(arc, is_first):
        word, marks = words[int(arc["E"])], (m.split(",") for m in arc["d"].strip(":").split(":"))
        said, phones = [word] * (word in WORDS), [(m, round(100 * float(s))) for m, s in marks]
        weight = float(header["lmscale"]) * float(arc["l"]) + float(header["wdpenalty"])
        weight += float(header["prscale"]) * float(arc.get("r", 0))
        rests = [rest for each in arcs if each["S"] == arc["E"] for rest in onward(each, False)]
        for more, others, added in rests or [([], [], 0)]:
            yield said + more, phones + others, added + weight * (not is_first)

    entered = {arc["E"] for arc in arcs}
    return [path for arc in arcs if arc["S"] not in entered for path in onward(arc, True)]


@pytest.mark.parametrize("denominator", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_every_path_keeps_its_words_phones_and_weight(tmp_path, seed, denominator):
    lattice, path = random_lattice(seed, boundaries=2 + seed % 3), tmp_path / "x.lat.gz"
    write_marked_slf(path, lattice, WORDS, HMMS, SCALES, "x", denominator)
    indices = ({name: n for n, name in enumerate(names)} for names in (WORDS, HMMS))
    again = relabel(with_hmmirest_weights(read_slf(path)), *indices)
    expected = sorted(paths_of(lattice, SCALES))
    text = gzip.decompress(path.read_bytes()).decode()
    theirs, ours = sorted(paths_in_hmmirest(text)), sorted(paths_of(again, Scales()))
    np.testing.assert_allclose([each[2] for each in ours], [each[2] for each in theirs], atol=1e-3)
    for found in theirs, ours:
        assert [each[:2] for each in found] == [each[:2] for each in expected]
        # HMMIRest has nowhere to take the weight of a lone phone from.
        weights = ([w for _, phones, w in paths if len(phones) > 1] for paths in (found, expected))
        np.testing.assert_allclose(*weights, atol=1e-3)
