"""The `discrete` section of the settings."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class DiscreteSettings:
    def conflicts(self, settings: Any) -> list[tuple[object, str]]:
        """Combinations that make no sense, each with its reason."""
        return []

    def defaults(self, settings: Any) -> dict[str, object]:
        """Values for settings left at None, which go before the general ones."""
        return {}
