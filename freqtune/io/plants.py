"""Finds a plant by its built-in name or its path."""

import tomllib
from pathlib import Path

from freqtune.model.plant import Plant

_BENCHMARKS = Path(__file__).parent / "benchmarks"


def benchmark_names() -> list[str]:
    """The names of the built-in plants."""
    return sorted(path.stem for path in _BENCHMARKS.glob("*.toml"))


def load_plant(source: str | Path) -> Plant:
    """A built-in benchmark by name, or the plant in a TOML file."""
    path = _BENCHMARKS / f"{source}.toml" if source in benchmark_names() else Path(source)
    fields = tomllib.loads(path.read_text(encoding="utf-8"))
    del fields["version"]
    if "disturbance" in fields:
        fields["disturbance"] = Plant.parse(**fields["disturbance"])
    return Plant.parse(**fields)
