"""HTK model sets: master macro files and the HMM list that goes with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from jaxmmi.arrays import NONE
from jaxmmi.errors import InputError
from jaxmmi.models.acoustic import AcousticModel
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import HmmSet
from jaxmmi.speech.files import replacing, write_text
from jaxmmi.speech.formats.htk.macros import VARIANCE_FLOOR, Component, Macros, read_macros
from jaxmmi.speech.formats.htk.names import centre_phone, escape, quote, split_names
from jaxmmi.speech.formats.text import read_lines

MAX_MEANS = 100_000_000
"""Elements, with every state padded to the size of the largest."""


@dataclass(frozen=True, eq=False)
class HtkModel:
    """An acoustic model with HTK's names for its parts.

    HMMs, states and transition matrices are numbered in the order of their names. To write other
    parameters under the same names, use `dataclasses.replace(htk, model=model)`.

    Attributes:
        model: the Gaussian mixtures and transition matrices, padded to the largest of each.
        hmms: each physical HMM's `states`, `transition` matrix and centre `phone`, as indices.
        index: the HMM of each logical or physical name.
        phones: the centre phones.
        variance_floor: the macro `varFloor1`, if there is one.
        kind: the parameter kind of the features, such as `MFCC_D_A_0`.
        hmm_names: the physical HMMs' names.
        state_names: the `~s` macros' names, with None for a state defined inside its HMM.
        transition_names: the same for `~t` macros.
        set_id: the `<HMMSETID>`.
    """

    model: AcousticModel[GaussianMixtures]
    hmms: HmmSet
    index: dict[str, int]
    phones: tuple[str, ...]
    variance_floor: Float[np.ndarray, " dim"] | None
    kind: str
    hmm_names: tuple[str, ...]
    state_names: tuple[str | None, ...]
    transition_names: tuple[str | None, ...]
    set_id: str = ""


def read_htk_model(
    files: str | Path | Sequence[str | Path], hmm_list: str | Path | None = None
) -> HtkModel:
    """Read a set of HMMs with diagonal Gaussians. Macros that no HMM uses are dropped.

    Args:
        files: a master macro file, text or binary; or several in order, as in macros and hmmdefs.
        hmm_list: the HMM list, or tied list. Without it only the physical HMMs have names.
    """
    paths = [Path(files)] if isinstance(files, str | Path) else [Path(file) for file in files]
    if not paths:
        raise InputError("no model files were given")
    macros = Macros()
    for path in paths:
        read_macros(path, macros)
    if not macros.hmms:
        raise InputError("defines no HMMs", paths[-1])
    if macros.kind is None:
        raise InputError("no ~o macro gives the parameter kind, such as <MFCC_E_D>", paths[0])

    names = sorted(macros.hmms)
    hmms = [macros.hmms[name] for name in names]
    states = sorted({key for hmm in hmms for key in hmm.states})
    transitions = sorted({hmm.transition for hmm in hmms})
    phones = sorted(set(map(centre_phone, names)))
    state_index, transition_index = (
        {key: index for index, key in enumerate(keys)} for keys in (states, transitions)
    )
    size = max(len(hmm.states) for hmm in hmms)
    hmm_states = np.full((len(hmms), size), NONE, np.int32)
    for row, hmm in zip(hmm_states, hmms, strict=True):
        row[: len(hmm.states)] = [state_index[key] for key in hmm.states]
    matrices = np.zeros((len(transitions), size + 2, size + 2), np.float32)
    for padded, key in zip(matrices, transitions, strict=True):
        matrix = macros.transitions[key]
        padded[_used_cells(len(matrix) - 2)] = matrix[:-1]

    return HtkModel(
        model=AcousticModel(_mixtures([macros.states[key] for key in states], paths[-1]), matrices),
        hmms=HmmSet(
            states=hmm_states,
            transition=np.array([transition_index[hmm.transition] for hmm in hmms], np.int32),
            phone=np.array([phones.index(centre_phone(name)) for name in names], np.int32),
        ),
        index=_hmm_index(names, hmm_list),
        phones=tuple(phones),
        variance_floor=macros.variance_floor,
        kind=macros.kind,
        hmm_names=tuple(names),
        state_names=tuple(None if key.inline else key.name for key in states),
        transition_names=tuple(None if key.inline else key.name for key in transitions),
        set_id=macros.set_id,
    )


def _used_cells(emitting: int) -> tuple[np.ndarray, ...]:
    """Locate an HMM's transitions in a padded matrix, whose last column is the exit."""
    sources = list(range(emitting + 1))
    return np.ix_(sources, [*sources, -1])


def _mixtures(states: Sequence[dict[int, Component]], path: Path) -> GaussianMixtures:
    shape = len(states), 1 + max(map(max, states))
    dim = len(next(iter(states[0].values())).mean)
    if shape[0] * shape[1] * dim > MAX_MEANS:
        size = f"{shape[0]:,} states of up to {shape[1]:,} Gaussians of dimension {dim:,}"
        raise InputError(f"has {size}, whose product is over the limit of {MAX_MEANS:,}", path)
    weights = np.zeros(shape, np.float32)
    means, variances = np.zeros((*shape, dim), np.float32), np.ones((*shape, dim), np.float32)
    for state, components in enumerate(states):
        for index, component in components.items():
            weights[state, index], means[state, index], variances[state, index] = component
    return GaussianMixtures(weights, means, variances)


def _hmm_index(names: Sequence[str], hmm_list: str | Path | None) -> dict[str, int]:
    physical = {name: index for index, name in enumerate(names)}
    if hmm_list is None:
        return physical
    path = Path(hmm_list)
    logical: dict[str, int] = {}
    for number, line in read_lines(path):
        fields = split_names(line)
        if len(fields) > 2:
            raise InputError("expected a logical name and perhaps a physical one", path, number)
        if fields[-1] not in physical:
            raise InputError(f"the model files define no HMM {fields[-1]}", path, number)
        if logical.setdefault(fields[0], physical[fields[-1]]) != physical[fields[-1]]:
            raise InputError(f"{fields[0]} is already tied to another HMM", path, number)
    if not logical:
        raise InputError("lists no HMMs", path)
    return physical | logical


def write_htk_model(path: str | Path, htk: HtkModel) -> None:
    """Write one master macro file, as text. Gaussians of weight 0 are left out."""
    with (
        replacing(Path(path)) as partial,
        partial.open("w", encoding="ascii", newline="\n") as file,
    ):
        file.writelines(f"{line}\n" for line in _lines(htk))


def write_hmm_list(path: str | Path, htk: HtkModel) -> None:
    """Write the tied list: first each physical HMM, as HTK wants, and then each logical name."""
    physical = [escape(name) for name in htk.hmm_names]
    own = set(htk.hmm_names)
    tied = (f"{escape(name)} {physical[hmm]}" for name, hmm in htk.index.items() if name not in own)
    write_text(Path(path), "\n".join([*physical, *tied, ""]))


def _lines(htk: HtkModel) -> Iterator[str]:
    model = jax.device_get(htk.model)
    dim = model.emission.means.shape[-1]
    yield f"~o\n<HMMSETID> {quote(htk.set_id)}" if htk.set_id else "~o"
    yield f"<STREAMINFO> 1 {dim}\n<VECSIZE> {dim}<NULLD><{htk.kind}><DIAGC>"
    if htk.variance_floor is not None:
        yield f"~v {quote(VARIANCE_FLOOR)}\n<VARIANCE> {dim}\n{_row(htk.variance_floor)}"

    sizes = (htk.hmms.states != NONE).sum(1)
    matrices = {
        index: "\n".join(_transition_lines(model.transitions[index], size))
        for index, size in dict(zip(htk.hmms.transition, sizes, strict=True)).items()
    }
    for index, text in sorted(matrices.items()):
        if macro := htk.transition_names[index]:
            yield f"~t {quote(macro)}\n{text}"
    for state, macro in enumerate(htk.state_names):
        if macro:
            yield f"~s {quote(macro)}"
            yield from _state_lines(model.emission, state)

    for hmm, name in enumerate(htk.hmm_names):
        yield f"~h {quote(name)}\n<BEGINHMM>\n<NUMSTATES> {sizes[hmm] + 2}"
        for place, state in enumerate(htk.hmms.states[hmm, : sizes[hmm]], 2):
            yield f"<STATE> {place}"
            macro = htk.state_names[state]
            yield from [f"~s {quote(macro)}"] if macro else _state_lines(model.emission, state)
        macro = htk.transition_names[htk.hmms.transition[hmm]]
        yield f"~t {quote(macro)}" if macro else matrices[htk.hmms.transition[hmm]]
        yield "<ENDHMM>"


def _transition_lines(padded: Float[np.ndarray, "size+2 size+2"], emitting: int) -> Iterator[str]:
    yield f"<TRANSP> {emitting + 2}"
    yield from map(_row, [*padded[_used_cells(emitting)], np.zeros(emitting + 2)])


def _state_lines(mixtures: GaussianMixtures, state: int) -> Iterator[str]:
    present = np.flatnonzero(mixtures.weights[state] > 0)
    size = present[-1] + 1
    if size > 1:
        yield f"<NUMMIXES> {size}"
    for index in present:
        mean, variance = mixtures.means[state, index], mixtures.variances[state, index]
        if size > 1:
            yield f"<MIXTURE> {index + 1} {mixtures.weights[state, index]:.8e}"
        yield f"<MEAN> {len(mean)}\n{_row(mean)}\n<VARIANCE> {len(mean)}\n{_row(variance)}"
        yield f"<GCONST> {np.log(2 * np.pi * variance.astype(np.float64)).sum():.8e}"


def _row(values: Float[np.ndarray | jax.Array, " n"]) -> str:
    """Nine digits, which bring a float32 back exactly."""
    return "".join(f" {value:.8e}" for value in values.tolist())
