"""How Hydra reads the files under --config-dir: in any Unicode encoding, and without YAML 1.1's odd numbers."""

import io
import re
from pathlib import Path

import yaml
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from lexbatch.errors import InputError

SCHEME = "lexbatch"
_BASE_60 = re.compile(r"[-+]?\d[\d_]*(:[0-5]?\d)+(\.[\d_]*)?")
_OCTAL = re.compile(r"[-+]?0+[1-7][0-7_]+")


class UserConfigs(ConfigSource):
    @staticmethod
    def scheme() -> str:
        return SCHEME

    def load_config(self, config_path: str) -> ConfigResult:
        text = _read(self._file(config_path))
        stream = io.StringIO(text)
        stream.name = str(self._file(config_path))  # for YAML's errors
        _refuse_odd_numbers(stream)
        stream.seek(0)
        return ConfigResult(self.provider, self.full_path(), OmegaConf.load(stream), self._get_header_dict(text))

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        names: list[str] = []
        for path in Path(self.path, config_path).iterdir():
            self._list_add_result(names, str(Path(config_path, path.name)), path.name, results_filter)
        return sorted(set(names))

    def _file(self, config_path: str) -> Path:
        return Path(self.path, self._normalize_file_name(config_path))


Plugins.instance().register(UserConfigs)


def _read(path: Path) -> str:
    content = path.read_bytes()
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise InputError(f"{path} is not Unicode text. Save it as UTF-8.") from None


def _refuse_odd_numbers(stream: io.StringIO) -> None:
    for token in yaml.scan(stream):
        if isinstance(token, yaml.ScalarToken) and token.plain:
            where = f"{stream.name}, line {token.start_mark.line + 1}: YAML would read {token.value}"
            if _BASE_60.fullmatch(token.value):
                raise InputError(f"{where} in base 60. Write a list as [1, 2, 3], and text in quotes.")
            if _OCTAL.fullmatch(token.value):
                raise InputError(f"{where} in base 8. Leave out the leading zeros, or write text in quotes.")
