"""The discriminative stage: its parts, its plan and its diagnostics."""
