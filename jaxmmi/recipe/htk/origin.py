"""What `export` needs to know of a run, beyond its model files."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmmi.formats.htk.naming import Names
from jaxmmi.formats.versioned_json import read_json, write_json
from jaxmmi.models.tying import Tying
from jaxmmi.training.loop import State

_FILE = "origin.json"


class Origin(NamedTuple):
    corpus: str | None = None
    variance_floor: Float[np.ndarray, " dim"] | None = None
    names: Names | None = None  # of the HTK system that the run started from


def tying_digest(tying: Tying) -> str:
    return hashlib.sha256(b"".join(a.tobytes() for a in (*tying.hmms, tying.table))).hexdigest()[
        :20
    ]


def write_origin(run: Path, corpus: str, ml: State, names: Names | None) -> None:
    content = {
        "corpus": corpus,
        "tying": tying_digest(ml.tying),
        "variance_floor": ml.variance_floor.tolist(),
        "names": names and vars(names),
    }
    write_json(run / _FILE, content)


def read_origin(run: Path, tying: Tying) -> Origin:
    """The run's record for a model with this tying. It is empty if there is none."""
    content = read_json(run / _FILE) if (run / _FILE).is_file() else {}
    if content.get("tying") != tying_digest(tying):
        return Origin()
    names = content["names"] and Names(**content["names"])
    return Origin(content["corpus"], np.array(content["variance_floor"], np.float32), names)
