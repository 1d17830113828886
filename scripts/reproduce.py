"""Reproduce the tables and figures of the five papers from cases/.

    python scripts/reproduce.py                    # every case
    python scripts/reproduce.py chen_hvac memon    # one case, and all whose names start so

The exit status is 1 if a figure that should reproduce does not.
"""

import argparse
import sys
from pathlib import Path

from freqtune.cli.app import main

CASES = Path(__file__).resolve().parent.parent / "cases"


def reproduce() -> int:
    parser = argparse.ArgumentParser(description="Reproduce the papers' tables and figures.")
    parser.add_argument("names", nargs="*", help="cases, the starts of their names, or files")
    parser.add_argument("--out", default="build/reproduction", help="default: %(default)s")
    arguments = parser.parse_args()
    known, files = sorted(CASES.glob("*.toml")), []
    for name in arguments.names or [""]:
        found = (
            [Path(name)] if Path(name).is_file() else [p for p in known if p.name.startswith(name)]
        )
        if not found:
            parser.error(f"no case {name!r}; the cases are {', '.join(p.stem for p in known)}")
        files += found
    return main(["case", "--out", arguments.out, "--", *map(str, files)])


if __name__ == "__main__":
    sys.exit(reproduce())
