import pytest

from jaxmmi.errors import InputError
from jaxmmi.formats.htk.config import read_htk_config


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
    assert sorted(config.keys()) == ["E", "HNETFILTER", "LATPROBSCALE", "MINOCC", "MPE"]
    assert [config.number(key, 8) for key in ("E", "MINOCC", "LATPROBSCALE", "X")] == [2, 3, 0.5, 8]
    assert config.flag("MPE", False)
    assert config.settings["HNETFILTER"].value == "gunzip -c #.gz"


def test_errors_name_the_line(tmp_path):
    config = read(tmp_path, "\nE = two")
    for value in (config.number, config.flag):
        with pytest.raises(InputError, match="line 2: E = two: must be"):
            value("E", 0)
    for line in ("E 2", "E =", "E = 'open", '#include "config"'):
        with pytest.raises(InputError, match="line 2"):
            read(tmp_path, "\n" + line)
