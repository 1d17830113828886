"""Stability, margins and robustness of a closed loop."""
