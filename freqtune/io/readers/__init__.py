"""Plants from tables, measured responses, NumPy and MATLAB files."""
