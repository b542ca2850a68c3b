"""`jaxmmi.io` and `jaxmmi.lattice`, and the manual's examples of them as they are printed."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import examples
from scipy.stats import norm

import jaxmmi

FILES = {
    "hmmdefs": '~o <VECSIZE> 2 <MFCC_D> ~h "n" <BEGINHMM> <NUMSTATES> 3 <STATE> 2\n'
    "<MEAN> 2 0 0 <VARIANCE> 2 1 4 <TRANSP> 3 0 1 0 0 0.5 0.5 0 0 0 <ENDHMM>\n",
    "tiedlist": "n\nn+ow n\n",
    "train.scp": "u.mfc\n",
    "words.mlf": '#!MLF!#\n"*/u.lab"\nGO\n.\n',
    "lexicon.txt": "GO 1.0 g ow\nNO 1.0 n ow\nNO 0.5 n ah\n'EM 1.0 m\n!SIL 1.0 sil\n",
    "lm.arpa": "\\data\\\nngram 1=3\nngram 2=1\n\\1-grams:\n-99 <s> 0\n-0.3 </s>\n-0.3 NO 0\n"
    "\\2-grams:\n-1 <s> NO\n\\end\\\n",
    "utterance.lat": "lmscale=2\nN=2 L=2\nI=0 t=0\nI=1 t=0.05\n"
    "J=0 S=0 E=1 W=GO a=-10 l=-4\nJ=1 S=0 E=1 W=NO a=-9 l=-1\n",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    jaxmmi.io.write_htk_features("u.mfc", np.arange(5.0)[:, None], "MFCC")


def test_the_examples():
    got = {}
    exec("\n".join(examples("python.md", "Files", "Lattices")), got)
    assert got["log_likelihoods"][0, 2] == pytest.approx(norm.logpdf([2, 1], 0, [1, 2]).sum())
    wider = jaxmmi.io.read_htk_model("wider/hmmdefs")
    assert (wider.model.emission.variances.tolist(), wider.index) == ([[[2, 8]]], {"n": 0})
    assert got["pronunciations"] == [["n", "ow"], ["n", "ah"]]
    assert got["probability"] == pytest.approx([0.1])
    assert (got["best"], got["ranked"]) == (["NO"], [(["NO"], -11), (["GO"], -18)])
    assert got["errors"] == (0, 1)
    assert jaxmmi.io.read_slf("pruned/utterance.lat.gz").words == ("NO",)


def test_what_is_written_reads_back():
    io = jaxmmi.io
    io.write_lexicon("out/dict", lexicon := io.read_lexicon("lexicon.txt"))
    assert (again := io.read_lexicon("out/dict")) == lexicon and again.silent == ("!SIL",)
    io.write_arpa("out/lm.gz", lm := io.read_arpa("lm.arpa"))
    assert io.read_arpa("out/lm.gz").words == lm.words
    io.write_mlf("out/mlf", labels := {"u": ("1", "2", ".", "A B", "'EM"), "v": ()})
    assert io.read_mlf("out/mlf") == labels
    io.write_hmm_list("out/list", io.read_htk_model(["hmmdefs"], "tiedlist"))
    assert Path("out/list").read_text() == FILES["tiedlist"]


def test_importing_the_package_loads_none_of_it():
    code = "import sys, jaxmmi; assert not {'numpy', 'jaxmmi.io'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(jaxmmi.__file__).parents[1])
