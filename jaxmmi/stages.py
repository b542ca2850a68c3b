"""The algorithms that work on a whole corpus. The recipe's stages are calls to these.

They take data, models and a folder to work in, and never settings or a run.
"""

from jaxmmi.corpus.splits import hold_out, limit_hours
from jaxmmi.criteria.criterion import needed_accuracy
from jaxmmi.datasets.alignments import AlignedShards, Aligner
from jaxmmi.datasets.dataset import Dataset, make_dataset
from jaxmmi.datasets.features import CepstrumStore
from jaxmmi.datasets.fragments import in_fragments
from jaxmmi.datasets.named import locate_corpus
from jaxmmi.datasets.pronunciations import (
    estimate_pronunciations,
    estimate_silences,
    training_tokens,
)
from jaxmmi.datasets.speakers import AlignedFrames, fit_transforms
from jaxmmi.denominators.frame import frame_denominator
from jaxmmi.denominators.lattices import LatticeDenominator
from jaxmmi.evaluation.scoring import score
from jaxmmi.evaluation.significance import compare
from jaxmmi.formats.corpora.layouts import read_corpus
from jaxmmi.hypotheses.base import Hypotheses, Iteration, Refresh
from jaxmmi.hypotheses.chunks import ChunkedSpeech, ChunkOptions
from jaxmmi.hypotheses.frame import FrameHypotheses, choose_selection
from jaxmmi.hypotheses.graphs import (
    GraphMaker,
    WholeGraph,
    check_smallest_graph,
    free_times,
    looped_lattices,
)
from jaxmmi.hypotheses.htk_lattices import HtkLattices, LatticeReader
from jaxmmi.hypotheses.lattice_free import LatticeFree
from jaxmmi.hypotheses.lattice_maker import LatticeMaker, lattice_quality
from jaxmmi.hypotheses.lattices import LatticeHypotheses, phone_lattices
from jaxmmi.language.lexicon import letter_lexicon, whole_words, with_unknown
from jaxmmi.language.ngram import estimate, perplexity
from jaxmmi.language.spelling import spell_all
from jaxmmi.lattice.compose import rescore
from jaxmmi.models.tdnn import make_tdnn
from jaxmmi.packing.lattices import all_accuracies
from jaxmmi.recognition.held_out import Grid, HeldOut, held_out_transforms
from jaxmmi.recognition.recogniser import Adaptation
from jaxmmi.recognition.system import recognition_grammar
from jaxmmi.recognition.to_htk import write_htk_data, write_htk_system
from jaxmmi.search.tokens import Beams
from jaxmmi.search.unfold import GraphTooLarge
from jaxmmi.training.discriminative import Diagnostics, exact_gap, train_discriminatively
from jaxmmi.training.loop import State
from jaxmmi.training.ml.plan import train_ml
from jaxmmi.training.ml.structure import DiscreteOptions, MlOptions, state_of, transforms_of
from jaxmmi.training.network import network_step
from jaxmmi.training.network_start import network_model, network_tying
from jaxmmi.training.supervised_adaptation import adapt_system
from jaxmmi.training.training_errors import TrainingErrors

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
