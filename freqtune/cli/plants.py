"""freqtune plants"""

from typing import Annotated

import typer

from freqtune.cli.console import print_json, print_text
from freqtune.cli.options import AsJson
from freqtune.io.plants import benchmark_names, load_plant
from freqtune.tables import Table


def plants(
    name: Annotated[str | None, typer.Argument(metavar="[PLANT]")] = None, as_json: AsJson = False
) -> None:
    """List the built-in plants, or show one plant."""
    found = [load_plant(one) for one in ([name] if name else benchmark_names())]
    if as_json:
        fields = "name", "shape", "time_unit", "source", "notes"
        print_json({"plants": [{f: getattr(plant, f) for f in fields} for plant in found]})
    elif name:
        print_text(found[0])
    else:
        rows = [[p.name, "{} x {}".format(*p.shape), p.time_unit, p.source] for p in found]
        print_text(Table("Built-in plants", ["name", "size", "time", "source"], rows))
