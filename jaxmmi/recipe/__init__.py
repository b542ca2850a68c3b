"""The stages from audio to report, their settings and the run folder."""
