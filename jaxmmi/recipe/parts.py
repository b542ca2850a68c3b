"""The criterion, the update and the searches that the settings describe."""

import numpy as np

from jaxmmi import criteria, updates
from jaxmmi.criteria.criterion import Criterion
from jaxmmi.datasets.alignments import Aligner
from jaxmmi.datasets.dataset import Dataset
from jaxmmi.errors import InputError
from jaxmmi.hypotheses.graphs import check_smallest_graph
from jaxmmi.hypotheses.lattice_maker import LatticeMaker
from jaxmmi.language.lexicon import letter_lexicon, whole_words
from jaxmmi.language.ngram import NgramModel
from jaxmmi.models.hmms import Tying
from jaxmmi.recipe.corpus.inputs import Inputs
from jaxmmi.recipe.optimisers import named_update
from jaxmmi.recipe.own_parts import check_rule
from jaxmmi.search.tokens import Beams
from jaxmmi.search.unfold import GraphTooLarge
from jaxmmi.settings.defaults import settled
from jaxmmi.settings.schema import Settings
from jaxmmi.training.loop import State
from jaxmmi.updates.update import Update


def make_criterion(settings: Settings) -> Criterion:
    chosen = settings.criterion
    exponent = settled(chosen.exponent) * chosen.lm_weight
    if chosen.name == "ml":
        return criteria.ml(exponent=exponent)
    if chosen.name == "mce":
        return criteria.mce(chosen.slope, exponent=exponent)
    if chosen.name in ("mpe", "smbr"):
        return criteria.smbr(settled(chosen.accuracy), exponent=exponent)
    return criteria.mmi(settled(chosen.boost), exponent=exponent)


def make_aligner(settings: Settings, data: Dataset) -> Aligner:
    return Aligner(data, settings.ml.beam, settled(settings.model.short_pause))


def make_lattice_maker(
    settings: Settings, data: Dataset, tying: Tying, lm: NgramModel | None
) -> LatticeMaker:
    chosen = settings.hypotheses
    return LatticeMaker(
        data,
        tying,
        acoustic_scale=settled(settings.criterion.acoustic_scale),
        beams=Beams(settled(chosen.beam), settled(chosen.max_active), settled(chosen.lattice_beam)),
        language_model=lm or chosen.lm_order,
        word_penalty=chosen.word_penalty,
        max_arcs_per_frame=chosen.max_arcs_per_frame,
        numerator_beam=chosen.numerator_beam,
        short_pause=settled(settings.model.short_pause) and settings.model.emission != "tdnn",
    )


def make_update(settings: Settings, state: State, own: Update | None = None) -> Update:
    """The caller's own rule or else the settings', with the run's values for its defaults.

    `state.model` is the model to train, with the caller's own emission and encoder.
    """
    rule = updates.with_defaults(
        named_update(settings, state.model.emission) if own is None else own,
        variance_floor=state.variance_floor,
        deviation=np.sqrt(state.variance_floor / settings.model.variance_floor),
        pooling=settings.model.variances,
        state_phones=state.tying.hmms.state_phones(state.model.emission.num_states),
    )
    if own is not None:
        check_rule(rule, state.model, settings)
    return rule


def too_large(size: str, settings: Settings) -> InputError:
    return InputError(
        f"the recognition graph {size}, which is too large for graph.max_states="
        f"{settings.graph.max_states}; every state is visited on every frame, so use lattices, "
        "or raise the limit"
    )


def check_graph_size(inputs: Inputs, settings: Settings) -> None:
    """Refuse, before any work, a recognition graph that is too large to sum over."""
    spoken = {word for utterance in inputs.corpus.train for word in utterance.words}
    lexicon = inputs.lexicon or letter_lexicon(spoken)
    if settings.model.context == "whole_word":
        lexicon = whole_words(lexicon)
    known = [*spoken, *(inputs.training_lm.model.words if inputs.training_lm else ())]
    try:
        check_smallest_graph(lexicon, known, settings.graph.max_states)
    except GraphTooLarge as size:
        raise too_large(str(size), settings) from None
