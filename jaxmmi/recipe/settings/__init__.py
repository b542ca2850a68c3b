"""Every setting: its type, its default, and what it cannot go with."""
