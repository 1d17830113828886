"""Scenarios, time responses and their indices."""
