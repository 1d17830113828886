"""Many designs at once: sweeps, comparisons, case files."""
