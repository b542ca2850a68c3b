"""The algorithms that work on a whole corpus. The recipe's stages are calls to these.

They take data, models and a folder to work in, and never settings or a run.
"""

from jaxmmi.criteria.criterion import needed_accuracy
from jaxmmi.denominators.frame import frame_denominator
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.models.tdnn import make_tdnn
from jaxmmi.recipe.htk.lattices import HtkLattices, LatticeReader
from jaxmmi.recipe.htk.writing import write_htk_data, write_htk_system
from jaxmmi.speech.corpora.layouts import read_corpus
from jaxmmi.speech.corpora.named import locate_corpus
from jaxmmi.speech.corpora.splits import hold_out, limit_hours
from jaxmmi.speech.datasets.alignments import AlignedShards, Aligner
from jaxmmi.speech.datasets.dataset import Dataset, make_dataset
from jaxmmi.speech.datasets.features import CepstrumStore
from jaxmmi.speech.datasets.fragments import in_fragments
from jaxmmi.speech.datasets.pronunciations import (
    estimate_pronunciations,
    estimate_silences,
    training_tokens,
)
from jaxmmi.speech.datasets.speakers import AlignedFrames, fit_transforms
from jaxmmi.speech.hypotheses.base import Hypotheses, Iteration, Refresh
from jaxmmi.speech.hypotheses.chunks import ChunkedSpeech, ChunkOptions
from jaxmmi.speech.hypotheses.frame import FrameHypotheses, choose_selection
from jaxmmi.speech.hypotheses.graphs import (
    GraphMaker,
    WholeGraph,
    check_smallest_graph,
    free_times,
    looped_lattices,
)
from jaxmmi.speech.hypotheses.lattice_free import LatticeFree
from jaxmmi.speech.hypotheses.lattice_maker import LatticeMaker, lattice_quality
from jaxmmi.speech.hypotheses.lattices import LatticeHypotheses, phone_lattices
from jaxmmi.speech.language.lexicon import letter_lexicon, whole_words, with_unknown
from jaxmmi.speech.language.ngram import estimate, perplexity
from jaxmmi.speech.language.spelling import spell_all
from jaxmmi.speech.lattices.compose import rescore
from jaxmmi.speech.packing.lattices import all_accuracies
from jaxmmi.speech.recognition.held_out import Grid, HeldOut, held_out_transforms
from jaxmmi.speech.recognition.recogniser import Adaptation
from jaxmmi.speech.recognition.system import recognition_grammar
from jaxmmi.speech.scoring import score
from jaxmmi.speech.search.tokens import Beams
from jaxmmi.speech.search.unfold import GraphTooLarge
from jaxmmi.speech.significance import compare
from jaxmmi.speech.training.discriminative import Diagnostics, exact_gap, train_discriminatively
from jaxmmi.speech.training.loop import State
from jaxmmi.speech.training.ml.plan import train_ml
from jaxmmi.speech.training.ml.structure import DiscreteOptions, MlOptions, state_of, transforms_of
from jaxmmi.speech.training.network import network_step
from jaxmmi.speech.training.network_start import network_model, network_tying
from jaxmmi.speech.training.supervised_adaptation import adapt_system
from jaxmmi.speech.training.training_errors import TrainingErrors

__all__ = [
    "AlignedFrames",
    "fit_transforms",
    "Adaptation",
    "held_out_transforms",
    "transforms_of",
    "adapt_system",
    "AlignedShards",
    "Aligner",
    "Beams",
    "CepstrumStore",
    "ChunkOptions",
    "ChunkedSpeech",
    "Dataset",
    "Diagnostics",
    "DiscreteOptions",
    "FrameHypotheses",
    "GraphMaker",
    "GraphTooLarge",
    "Grid",
    "HeldOut",
    "HtkLattices",
    "Hypotheses",
    "Iteration",
    "LatticeDenominator",
    "LatticeFree",
    "LatticeHypotheses",
    "LatticeMaker",
    "LatticeReader",
    "MlOptions",
    "Refresh",
    "State",
    "TrainingErrors",
    "WholeGraph",
    "all_accuracies",
    "check_smallest_graph",
    "choose_selection",
    "compare",
    "estimate",
    "estimate_pronunciations",
    "estimate_silences",
    "exact_gap",
    "frame_denominator",
    "hold_out",
    "in_fragments",
    "lattice_quality",
    "letter_lexicon",
    "limit_hours",
    "locate_corpus",
    "looped_lattices",
    "free_times",
    "make_dataset",
    "make_tdnn",
    "needed_accuracy",
    "network_model",
    "network_step",
    "network_tying",
    "perplexity",
    "phone_lattices",
    "read_corpus",
    "recognition_grammar",
    "rescore",
    "score",
    "spell_all",
    "state_of",
    "train_discriminatively",
    "train_ml",
    "training_tokens",
    "whole_words",
    "with_unknown",
    "write_htk_data",
    "write_htk_system",
]
