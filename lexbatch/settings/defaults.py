"""The packaged configs: the default of every key, and the experiments."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

_PACKAGE = Path(__file__).parents[1]
# A wheel has the folder inside the package. A checkout has it at the top, and that copy is the one being edited.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"


@cache
def defaults() -> dict[str, Any]:
    """The default of every key but `executor`, which has a file of its own."""
    config = yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))
    del config["defaults"]
    return config


def experiments(config_dir: Path | None = None) -> dict[str, Path]:
    folders = [folder / "experiment" for folder in (config_dir, CONF) if folder]
    return dict(sorted({path.stem: path for folder in folders for path in folder.glob("*.yaml")}.items()))
