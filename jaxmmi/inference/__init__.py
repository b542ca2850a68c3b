"""Padded batches and forward-backward on the device."""
