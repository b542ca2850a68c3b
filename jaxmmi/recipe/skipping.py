"""When so much is skipped that carrying on would mislead."""

from collections.abc import Sequence

from jaxmmi.corpus.corpus import Skipped
from jaxmmi.errors import InputError

NO_NUMERATOR = "no path through its words, even with a wider beam"

_EXAMPLES = 3


def check_skipped(skipped: Sequence[Skipped], total: int) -> None:
    """Stop if over a fifth of the training utterances cannot be used."""
    if not total:
        raise InputError("there are no training utterances")
    if 5 * len(skipped) > total:
        examples = "; ".join(map(str, skipped[:_EXAMPLES]))
        raise InputError(
            f"{len(skipped)} of {total} training utterances cannot be used, "
            f"which is over a fifth. For example, {examples}"
        )
