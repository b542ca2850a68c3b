"""The options of the commands that take a trained model."""

import argparse
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmmi.errors import InputError

if TYPE_CHECKING:
    from jaxmmi.speech.recognition.system import System


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, type=Path, metavar="RUN", help="a run, or a model file")
    add("--stage", choices=("ml", "final"), default="final", help="which of a run's models")
    own = "import the model's own emission or encoder, as given to jaxmmi.train; repeat it for both"
    add("--parts", action="append", default=[], metavar="MODULE:NAME", help=own)


def open_model(arguments: argparse.Namespace) -> "System":
    """Load the model. Nothing but --parts ever imports a user's code."""
    from jaxmmi.models.acoustic import Emission, Encoder
    from jaxmmi.recipe.loading import load

    named = [(name, part) for name in arguments.parts for part in _imported(name)]
    roles = [partial(_part, kind, named) if named else None for kind in (Emission, Encoder)]
    return load(arguments.model, arguments.stage, *roles)


def _imported(name: str) -> list[Any]:
    """Import a part, or a mapping or sequence of parts. MODULE may be the path of a file."""
    module, _, attribute = name.rpartition(":")
    if not (module and attribute):
        raise InputError(f"--parts takes MODULE:NAME, as in my_parts:MyEncoder, and not {name}")
    folder = Path(module).expanduser().absolute().parent
    sys.path.insert(0, str(folder))
    try:
        found = pkgutil.resolve_name(f"{Path(module).name.removesuffix('.py')}:{attribute}")
    except Exception as error:  # a user's module may fail in any way
        raise InputError(f"--parts {name} cannot be imported: {error!r}") from error
    parts = found.values() if isinstance(found, Mapping) else found
    return list(parts) if isinstance(found, Mapping | list | tuple) else [found]


def _part(kind: type, named: Sequence[tuple[str, Any]], mixtures: Any) -> Any:
    """Find the part of one kind. A function shows its kind only by what it makes."""
    from jaxmmi.models.acoustic import Emission, Encoder

    for name, given in named:
        try:
            part = given if isinstance(given, Emission | Encoder) else given(mixtures)
        except Exception as error:
            wanted = "a part, or a class or function that makes one from the ML model's Gaussians"
            raise InputError(f"--parts {name} must be {wanted}, but gave {error!r}") from error
        if isinstance(part, kind):
            return part
    role = kind.__name__.lower()
    raise InputError(f"the model has its own {role}, but no --parts gives an {kind.__name__}")
