import re

import pytest

from jaxmmi.errors import InputError
from jaxmmi.speech.formats.htk.config import hmmirest_settings, read_htk_config
from jaxmmi.speech.formats.htk.features import TargetKind


def read(folder, text):
    (folder / "config").write_text(text)
    return read_htk_config(folder / "config")


def test_comments_prefixes_quotes_and_includes(tmp_path):
    (tmp_path / "base").write_text("MINOCC = 3\nMPE = F")
    config = read(
        tmp_path,
        '# E = 9\n#include "base"\nHMMIRest: E = 2 # why\nE = 1\nHEREST: MINOCC = 7\n'
        "mpe=T\nHNETFILTER = 'gunzip -c #.gz'\nHFBLAT : LATPROBSCALE = \"0.5\"",
    )
    tool, sums = config.module("HMMIREST"), config.module("HFBLAT")
    assert sorted(tool.settings) == ["E", "HNETFILTER", "MINOCC", "MPE"]
    assert [tool.number(key, 8) for key in ("E", "MINOCC", "LATPROBSCALE", "X")] == [2, 3, 8, 8]
    assert [sums.number(key, 8) for key in ("E", "LATPROBSCALE")] == [1, 0.5]
    assert tool.flag("MPE", False)
    assert tool.settings["HNETFILTER"].value == "gunzip -c #.gz"


def test_errors_name_the_line(tmp_path):
    config = read(tmp_path, "\nE = two").module("HMMIREST")
    for value in (config.number, config.flag):
        with pytest.raises(InputError, match="line 2: E = two: must be"):
            value("E", 0)
    for line in ("E 2", "E =", "E = 'open", '#include "config"'):
        with pytest.raises(InputError, match="line 2"):
            read(tmp_path, "\n" + line)


@pytest.mark.parametrize(
    ("text", "field", "value"),
    [
        ("DFACTOROCC = 3\nE = 1", "e", 3),
        ("HMMIREST: ICRITOCC = 25\nISMOOTHTAU = 50", "tau", 25),
        ("MPE = T\nICRITOCC = 0", "ml_statistics", True),
        ("MPE = T", "ml_statistics", False),
        ("MEE = T", "mpe", True),
        ("HMMIREST: MWE = T", "mpe", True),
        ("HARC: LMSCALE = 12", "lm_weight", 12),
        ("WDPEN = 0", "word_penalty", 0),
        ("FRAMEDUR = 0.008", "frame_rate", 125),
        ("INSCORRECTNESS = 0.9", "insertion_accuracy", -0.9),
        ("HFWDBKWDBLAT: LATPROBSCALE = 0.1", "acoustic_scale", 0.1),
        ("LATPROBSCALE = 0.2\nHFWDBKWDBLAT: LATPROBSCALE = 0.1", "acoustic_scale", 0.2),
        (
            "HPARM: TARGETKIND = ANON_D_0\nDELTAWINDOW = 3",
            "target",
            TargetKind("MFCC_D_0", (3, 2, 2)),
        ),
        ("NUMCEPS = 12\nHREC: FORCEOUT = T", "target", TargetKind()),
    ],
)
def test_hmmirest_follows(tmp_path, caplog, text, field, value):
    assert getattr(hmmirest_settings(read(tmp_path, text), "MFCC_D_0"), field) == value
    assert not caplog.text


@pytest.mark.parametrize(
    "line",
    [
        *(
            "HMMIREST: LATPROBSCALE = 0.1",
            "HFBLAT: E = 1",
            "HFB: MINFORPROB = 3",
            "HNET: WDPEN = 1",
        ),
        *("HEREST: TARGETKIND = PLP", "HMMIREST: PROBSCALE = 2", "LATPROBSCAL = 0.1"),
    ],
)
def test_a_line_that_htk_would_not_read_is_named_and_changes_nothing(tmp_path, caplog, line):
    defaults = hmmirest_settings(read(tmp_path, "#"), "MFCC")
    assert hmmirest_settings(read(tmp_path, line), "MFCC") == defaults
    assert f"line 1: {line}: is ignored" in caplog.text


@pytest.mark.parametrize(
    "line",
    [
        *("MWE = T", "PHONEMEE = F", "MEECONTEXT = T", "MLE = F", "PRIORK = 0.5", "USELLF = T"),
        *("LATFILEMASK = %%%*", "UPDATEMODE = DUMP", "ISMOOTHTAUW = 10", "FRAMEDUR = 100000"),
        *("HPARM: CMEANDIR = cmn", "VARSCALEFN = v", "MATTRANFN = m", "V1COMPAT = T"),
        *("HPARMFILTER = f", "TARGETKIND = MFCC_D", "TARGETKIND = MFC", "DELTAWINDOW = 0"),
    ],
)
def test_hmmirest_refuses_by_name(tmp_path, line):
    with pytest.raises(InputError, match=re.escape(f"line 2: {line}: ")):
        hmmirest_settings(read(tmp_path, f"MPE = T\n{line}"), "MFCC")
