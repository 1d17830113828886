"""The figures behind `freqtune.plot`, one kind to a file."""
