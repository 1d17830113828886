"""Plots. Each takes axes as `ax`, returns the figure and never calls show()."""
