"""The claims that the tokens of real IdPs carry, from tests/data/idp-shapes.json."""

import json
from pathlib import Path

SHAPES = json.loads((Path(__file__).parents[1] / "data" / "idp-shapes.json").read_text())
