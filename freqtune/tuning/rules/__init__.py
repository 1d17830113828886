"""Textbook tuning rules. Each returns what its formula gives, and warns if that is unstable."""
