"""Linear programs and trust-region stepping, free of control terms."""
