"""The one file that holds a whole system. It has arrays and a JSON header, and no code."""

import copy
from collections.abc import Callable
from dataclasses import fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jaxmmi.errors import InputError
from jaxmmi.models import discrete
from jaxmmi.models.acoustic import AcousticModel, Emission, Encoder, GivenScores
from jaxmmi.models.feature_offset import FeatureOffset, blank_offset
from jaxmmi.models.gaussians import GaussianMixtures
from jaxmmi.models.hmms import Tying
from jaxmmi.models.tdnn import OutputLayer, Tdnn, make_tdnn
from jaxmmi.speech.features.front_end import FrontEnd
from jaxmmi.speech.formats.archive import (
    Archive,
    open_archive,
    read_record,
    record_arrays,
    write_archive,
)
from jaxmmi.speech.language.grammar import Grammar
from jaxmmi.speech.language.lexicon import Lexicon, Pronunciation
from jaxmmi.speech.lattices.lattice import Scales
from jaxmmi.speech.recognition.confidence import Calibration
from jaxmmi.speech.recognition.module_fields import describe_fields, with_saved_fields
from jaxmmi.speech.recognition.recogniser import Adaptation, FirstHmms, Recogniser
from jaxmmi.speech.runtime.checkpoints import named_arrays, with_arrays
from jaxmmi.speech.search.frame_network import Topology
from jaxmmi.speech.search.refinement import Refinement
from jaxmmi.speech.search.tokens import Beams

OwnEmission = Emission | Callable[[GaussianMixtures], Emission]
OwnEncoder = Encoder | Callable[[GaussianMixtures], Encoder]

_FORMAT = 6
# What a header has that those of earlier releases could leave out.
_OLDER_HEADERS: dict[str, Any] = {
    "encoder": None,
    "numbers": {},
    "fields": {},
    "silences": (),
    "silent_words": (),
    "calibration": (),
    "adaptive": False,
    "first_short_pause": None,
    "topology": None,
    "refines": False,
}
# None of these is a name that a user's class can have.
_OFFSET, _TDNN, _OUTPUT_LAYER = "fMMI offset", "factored TDNN", "output layer"
_GIVEN = "given scores"
_BUILT_IN = (
    GivenScores,
    GaussianMixtures,
    discrete.DiscreteDistributions,
    OutputLayer,
    FeatureOffset,
    Tdnn,
)
_RECORDS = {
    "front_end": FrontEnd,
    "grammar": Grammar,
    "tying": Tying,
    "scales": Scales,
    "beams": Beams,
}


def write_model_file(path: Path, system: Recogniser) -> None:
    lexicon = system.lexicon
    arrays = named_arrays(system.model)
    for name in _RECORDS:
        arrays |= record_arrays(getattr(system, name), name)
    if system.adaptation:
        arrays |= named_arrays({"adaptation": system.adaptation})
    if system.refines:
        arrays |= record_arrays(system.refinement, "refinement")
    if system.first_hmms:
        arrays |= record_arrays(system.first_hmms.tying, "first_tying")
    header = {
        "format": _FORMAT,
        **_describe(system.model),
        "words": lexicon.words,
        "phones": lexicon.phones,
        "pronunciations": [(e.word, e.phones, e.log_probability) for e in lexicon.pronunciations],
        "silences": [entry.silence_probability for entry in lexicon.pronunciations],
        "silent_words": lexicon.silent,
        "max_arcs_per_frame": system.max_arcs_per_frame,
        "short_pause": system.short_pause,
        "calibration": system.calibration,
        "adaptive": bool(system.adaptation),
        "first_short_pause": system.first_hmms.short_pause if system.first_hmms else None,
        "topology": system.topology,
        "refines": system.refines,
    }
    write_archive(path, arrays, header)


def _describe(model: AcousticModel) -> dict[str, Any]:
    """Describe a model for the header: its classes, and its values that are not arrays."""
    emission, encoder = model.emission, model.encoder
    parts = jax.tree.leaves(emission, is_leaf=lambda part: isinstance(part, GaussianMixtures))
    header: dict[str, Any] = {
        "emission": "gmm" if type(emission) is GaussianMixtures else type(emission).__qualname__,
        "encoder": None,
        "best_only": any(isinstance(part, GaussianMixtures) and part.best_only for part in parts),
    }
    if type(emission) is discrete.DiscreteDistributions:
        codebooks = len(emission.codebooks)
        header |= {"emission": "discrete", "codebooks": codebooks}
    if type(emission) is OutputLayer:
        header["emission"] = _OUTPUT_LAYER
    if type(emission) is GivenScores:
        header |= {"emission": _GIVEN, "labels": emission.states}
    if encoder is not None:
        ours: dict[type, str] = {FeatureOffset: _OFFSET, Tdnn: _TDNN}
        header["encoder"] = {
            "class": ours.get(type(encoder), type(encoder).__qualname__),
            "stride": encoder.stride,
            "speakers": encoder.speakers,
        }
        if type(encoder) is Tdnn:
            header["encoder"] |= {"layers": len(encoder.layers), "dropout": encoder.dropout}
            header["encoder"]["convolutions"] = len(encoder.front)
    leaves = jax.tree.leaves_with_path(model)
    header["numbers"] = {keystr(at): x for at, x in leaves if isinstance(x, int | float)}
    header["fields"] = {}
    for role, part in {"emission": emission, "encoder": encoder}.items():
        if part is not None and type(part) not in _BUILT_IN:
            header["fields"] |= describe_fields(part, role)
    return header


def read_model_file(
    path: Path,
    emission: OwnEmission | None = None,
    encoder: OwnEncoder | None = None,
    mixtures: GaussianMixtures | None = None,
) -> dict[str, Any]:
    """Read the fields of the `System` in a model file.

    A user's own emission or encoder is rebuilt from a module of the same structure, or from a
    function that makes one of `mixtures`, which default to one Gaussian for each state. Its
    arrays and plain values are then the file's. One with other functions or classes is refused.
    """
    with open_archive(path, _FORMAT) as archive:
        header = _OLDER_HEADERS | archive.header
        if "emission" not in header:
            raise InputError("is not a model", path)
        records = {name: read_record(archive, kind, name) for name, kind in _RECORDS.items()}
        if header["refines"]:
            records["refinement"] = read_record(archive, Refinement, "refinement")
        if mixtures is None and (emission is not None or encoder is not None):
            mixtures = _stand_in(records["front_end"], records["tying"], header["best_only"])
        like = AcousticModel(
            _emission_like(header, emission, mixtures, path),
            np.zeros(1),
            _encoder_like(header, encoder, mixtures, path),
        )
        listed = zip_longest(header["pronunciations"], header["silences"])
        entries = (Pronunciation(w, tuple(phones), p, after) for (w, phones, p), after in listed)
        words, phones = tuple(header["words"]), tuple(header["phones"])
        silent = tuple(header["silent_words"])
        has_first_hmms = header["first_short_pause"] is not None
        return {
            "lexicon": Lexicon(words, phones, tuple(entries), silent),
            "model": _with_stored_values(like, archive, header["numbers"], path),
            "max_arcs_per_frame": header["max_arcs_per_frame"],
            "short_pause": header["short_pause"],
            "calibration": Calibration(*header["calibration"]),
            "adaptation": _read_adaptation(archive) if header["adaptive"] else None,
            "first_hmms": _read_first_hmms(archive) if has_first_hmms else None,
            "topology": Topology(*header["topology"]) if header["topology"] else None,
            **records,
        }


def _read_adaptation(archive: Archive) -> Adaptation:
    def model(role: str) -> AcousticModel:
        parts = ("emission-weights", "emission-means", "emission-variances", "transitions")
        weights, means, variances, transitions = (archive(f"adaptation-{role}-{x}") for x in parts)
        mixtures = GaussianMixtures(
            weights, means, variances, best_only=archive.header["best_only"]
        )
        return AcousticModel(mixtures, transitions)

    return Adaptation(*map(model, Adaptation._fields))


def _read_first_hmms(archive: Archive) -> FirstHmms:
    return FirstHmms(
        read_record(archive, Tying, "first_tying"), archive.header["first_short_pause"]
    )


def _stand_in(front_end: FrontEnd, tying: Tying, best_only: bool) -> GaussianMixtures:
    """Make standard normal distributions, with the system's number of states and dimension."""
    shape = tying.hmms.states.max() + 1, 1, feature_dim(front_end)
    ones = np.ones(shape, np.float32)
    return GaussianMixtures(ones[..., 0], np.zeros_like(ones), ones, best_only=best_only)


def feature_dim(front_end: FrontEnd) -> int:
    """Find the dimension of the features that a front end gives."""
    return front_end(front_end.prior_mean[None], front_end.prior_mean).shape[1]


def _own_part(
    role: str, header: dict[str, Any], given: Any, mixtures: GaussianMixtures | None, path: Path
) -> Any:
    """Rebuild a user's emission or encoder, with the fields that it was saved with."""
    name = header["encoder"]["class"] if role == "encoder" else header["emission"]
    if given is None:
        remedy = f"give a command --parts MODULE:NAME, or jaxmmi.load that class as `{role}`"
        raise InputError(f"holds a {name}, your own {role}; {remedy}", path)
    part = given if isinstance(given, Emission | Encoder) else given(mixtures)
    if type(part).__qualname__ != name:
        raise InputError(f"holds a {name}, but `{role}` gives a {type(part).__qualname__}", path)
    part = with_saved_fields(part, role, header["fields"])
    for place, now in describe_fields(part, role).items():
        if (saved := header["fields"].get(place, now)) != now:
            cause = f"holds a {name} whose {place} is {saved}, but the one given has {now}"
            raise InputError(f"{cause}; give `{role}` a module built as that one was", path)
    return part


def _emission_like(
    header: dict[str, Any], given: OwnEmission | None, mixtures: GaussianMixtures | None, path: Path
) -> Emission:
    if header["emission"] == "gmm":
        blank = np.zeros(1)
        return GaussianMixtures(blank, blank, blank, best_only=header["best_only"])
    if header["emission"] == _OUTPUT_LAYER:
        return OutputLayer.zeros(1, 1)
    if header["emission"] == _GIVEN:
        return GivenScores(np.ones((), np.float32), header["labels"])
    if header["emission"] == "discrete":
        return discrete.blank(header["codebooks"])
    return _own_part("emission", header, given, mixtures, path)


def _encoder_like(
    header: dict[str, Any], given: OwnEncoder | None, mixtures: GaussianMixtures | None, path: Path
) -> Encoder | None:
    if not (stored := header["encoder"]):
        return None
    if stored["class"] == _OFFSET:
        return blank_offset()
    if stored["class"] == _TDNN:
        layers, channels = stored["layers"], [1] * stored.get("convolutions", 0)
        bands = np.ones(2 ** len(channels))
        return make_tdnn(bands, bands, 1, layers, stored["dropout"], channels=channels)
    encoder = copy.copy(_own_part("encoder", header, given, mixtures, path))
    # The file's rows for speakers come with their names, whichever the given encoder has.
    if "speakers" in {field.name for field in fields(encoder)}:
        object.__setattr__(encoder, "speakers", tuple(stored["speakers"]))
    if (encoder.stride, list(encoder.speakers)) != (stored["stride"], stored["speakers"]):
        raise InputError("holds an encoder with another stride or other speakers", path)
    return encoder


def _with_stored_values(
    like: AcousticModel, archive: Archive, numbers: dict[str, float], path: Path
) -> AcousticModel:
    names = archive.file.keys()
    stored = {
        name for name in names if name.split("-")[0] in ("emission", "transitions", "encoder")
    }
    # A table that is empty in the given module, as for no speakers, may be filled in the file.
    model = with_arrays(like, {name: archive(name) for name in stored})
    if differing := stored ^ named_arrays(model).keys():
        raise InputError(f"has other arrays than the model given, such as {min(differing)}", path)
    return jax.tree.map_with_path(lambda at, x: numbers.get(keystr(at), x), model)
