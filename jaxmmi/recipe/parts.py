"""The criterion and the update that the settings name."""

from functools import partial

from jaxmmi.criteria.criterion import Criterion
from jaxmmi.criteria.mmi import MMI
from jaxmmi.criteria.mpe import ExpectedAccuracy
from jaxmmi.language.lexicon import SILENCE
from jaxmmi.lattice.accuracy import Accuracy, frame_accuracy, phone_accuracy
from jaxmmi.models.hmms import HmmSet
from jaxmmi.recipe.defaults import settled
from jaxmmi.recipe.settings import Settings
from jaxmmi.recipe.training_lattices import training_scales
from jaxmmi.training.loop import State
from jaxmmi.training.objective import Objective
from jaxmmi.updates.constant import ConstantRule
from jaxmmi.updates.ebw import ExtendedBaumWelch
from jaxmmi.updates.update import Update


def _criterion(settings: Settings) -> Criterion:
    if settings.criterion.name in ("mpe", "smbr"):
        return ExpectedAccuracy()
    return MMI(boost=settled(settings.criterion.boost))


def make_objective(settings: Settings) -> Objective:
    return Objective(
        _criterion(settings),
        acoustic_scale=settings.criterion.acoustic_scale,
        scale_frames=settings.criterion.scale == "frames",
        viterbi=settings.hypotheses.name == "word_lattice",
    )


def make_accuracy(settings: Settings, criterion: Criterion, hmms: HmmSet) -> Accuracy | None:
    if not (criterion.uses_accuracy or criterion.boost):
        return None
    if settings.criterion.accuracy == "phones":
        return partial(phone_accuracy, hmms=hmms, silent=hmms.phone == SILENCE)
    units = hmms.states if settings.criterion.accuracy == "state_frames" else hmms.phone[:, None]
    return partial(frame_accuracy, units=units, scales=training_scales(settings))


def make_update(settings: Settings, state: State) -> Update:
    update = settings.update
    state_phone = state.tying.hmms.state_phones(state.model.emission.num_states)
    return ExtendedBaumWelch(
        ConstantRule(update.constant, state_phone, e=update.e, factor=update.factor),
        state.variance_floor,
        parts=update.parts,
        tau=update.tau,
        min_occupancy=update.min_occupancy,
        smoothed_counts=False,
        probability_form=update.weights,
        epsilon=update.epsilon,
    )
