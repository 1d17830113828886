"""Finds a plant by its built-in name or its path."""

from pathlib import Path

from freqtune.io.model_file import plant_from_fields
from freqtune.io.text import read_document
from freqtune.model.plant import Plant

__all__ = ["benchmark_names", "load_plant", "plant_from_fields"]

_BENCHMARKS = Path(__file__).parent / "benchmarks"


def benchmark_names() -> list[str]:
    """The names of the built-in plants."""
    return sorted(path.stem for path in _BENCHMARKS.glob("*.toml"))


def load_plant(source: str | Path) -> Plant:
    """A built-in benchmark by name, or the plant in a TOML file."""
    path = _BENCHMARKS / f"{source}.toml" if source in benchmark_names() else Path(source)
    return plant_from_fields(read_document(path))
