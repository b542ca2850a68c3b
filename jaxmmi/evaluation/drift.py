"""The guard against training on lattices that have gone stale."""

from collections.abc import Mapping, Sequence
from typing import Any

_STALE_GAP = 0.5
_ERROR_RISE = 1.15
_RISEN_MEASUREMENTS = 3


def drift_warning(lines: Sequence[Mapping[str, Any]], regime: object) -> str:
    """What to tell the user about these discriminative iterations; nothing if all is well."""
    if regime not in ("never", "marks") or not any(line.get("lattice_age") for line in lines):
        return ""
    sign = _wide_gap(lines) or _rising_errors(lines)
    return sign and (
        f"The lattices have gone stale: {sign}. Training on them further is likely to make the "
        "model worse. hypotheses.refresh=adaptive cures this."
    )


def _wide_gap(lines: Sequence[Mapping[str, Any]]) -> str:
    for line in lines:
        if line.get("relative_gap", 0) > _STALE_GAP:
            return (
                f"at iteration {line['iteration']} they hid {min(line['relative_gap'], 1):.0%} "
                "of the loss that a fresh search finds"
            )
    return ""


def _rising_errors(lines: Sequence[Mapping[str, Any]]) -> str:
    measured = [line for line in lines if "dev_wer" in line]
    earlier, recent = measured[:-_RISEN_MEASUREMENTS], measured[-_RISEN_MEASUREMENTS:]
    if not earlier:
        return ""
    best, last = min(earlier, key=lambda line: line["dev_wer"]), recent[-1]
    risen = all(line["dev_wer"] > _ERROR_RISE * best["dev_wer"] for line in recent)
    if not risen or last["objective"] <= best["objective"]:
        return ""
    return (
        f"since iteration {best['iteration']} the objective has risen, but so has the development "
        f"error, from {best['dev_wer']:.2f}% to {last['dev_wer']:.2f}%"
    )
