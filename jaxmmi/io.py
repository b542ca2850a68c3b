"""Readers and writers for audio, transcripts, lattices, lexicons, ARPA models and HTK's files.

A reader takes a path, and raises `jaxmmi.InputError` with the file, line and cause if it cannot be
used. A writer takes a path and then what to write. It makes the folder, and replaces the file whole
or not at all.
"""

from jaxmmi.speech.files import replacing
from jaxmmi.speech.formats.arpa import read_arpa, write_arpa
from jaxmmi.speech.formats.htk.features import (
    HtkFeatures,
    read_htk_features,
    read_script,
    write_htk_features,
)
from jaxmmi.speech.formats.htk.mlf import read_mlf, write_mlf
from jaxmmi.speech.formats.htk.model import (
    HtkModel,
    read_htk_model,
    write_hmm_list,
    write_htk_model,
)
from jaxmmi.speech.formats.htk.slf import SlfLattice, read_slf, write_slf
from jaxmmi.speech.formats.lexicon import read_lexicon, write_lexicon
from jaxmmi.speech.formats.sources import read_samples
from jaxmmi.speech.formats.transcripts import write_transcripts
from jaxmmi.speech.language.lexicon import Lexicon
from jaxmmi.speech.language.ngram import NgramModel

__all__ = [
    "HtkFeatures",
    "HtkModel",
    "Lexicon",
    "NgramModel",
    "SlfLattice",
    "read_arpa",
    "read_htk_features",
    "read_htk_model",
    "read_lexicon",
    "read_mlf",
    "read_samples",
    "read_script",
    "read_slf",
    "replacing",
    "write_arpa",
    "write_hmm_list",
    "write_htk_features",
    "write_htk_model",
    "write_lexicon",
    "write_mlf",
    "write_slf",
    "write_transcripts",
]
