"""Specifications, the Design result and the tuning methods."""
