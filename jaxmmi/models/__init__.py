"""Acoustic models and their structure."""
