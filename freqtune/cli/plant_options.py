"""The PLANT argument, with the options that say how to read its file."""

from typing import Annotated

import typer

from freqtune.cli.options import option_group
from freqtune.io.plants import load_plant
from freqtune.model.plant import Plant


def _read_plant(
    source: Annotated[str, typer.Argument(metavar="PLANT", help="A built-in name or a file.")],
) -> Plant:
    return load_plant(source)


takes_plant = option_group("plant", _read_plant)
