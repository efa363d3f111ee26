"""Config files in the encodings that editors and shells give them, read alike in every locale."""

import codecs
import inspect
import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any, get_args
from unittest.mock import patch

import jsonargparse
import yaml
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from training.data import Images

#: How a file starts in each wide encoding: with a byte-order mark, or with an ASCII character.
WIDE = {
    "UTF-32-BE": rb"\x00\x00\xfe\xff|\x00\x00\x00.",
    "UTF-32-LE": rb"\xff\xfe\x00\x00|.\x00\x00\x00",
    "UTF-16-BE": rb"\xfe\xff|\x00.",
    "UTF-16-LE": rb"\xff\xfe|.\x00",
}
#: The sections whose settings are the arguments of one class.
SECTIONS = {"data": Images, "trainer": Trainer}
#: The YAML loader that jsonargparse chooses, and YAML's tag for a value that is left empty.
LOADER, NULL = getattr(yaml, "CSafeLoader", yaml.SafeLoader), "tag:yaml.org,2002:null"


class ConfigParser(LightningArgumentParser):
    """A parser that reads every config with `decoded`, and saves in UTF-8."""

    def parse_args(self, *args: Any, **options: Any) -> Any:
        piped = cache(lambda: sys.stdin.buffer.read())

        def read(path: jsonargparse.Path) -> str:
            try:
                raw = piped() if path.relative == "-" else Path(path).read_bytes()
                return _without_empty_sections(decoded(raw))
            except ValueError as error:
                self.exit(2, f"error: {path.absolute} {error}\n")

        # jsonargparse has no option for the encoding, but it reads all configs and sub-configs
        # through this one method, whose name depends on its version.
        method = "read_text" if hasattr(jsonargparse.Path, "read_text") else "get_content"
        with patch.object(jsonargparse.Path, method, read):
            config = super().parse_args(*args, **options)
        self._refuse_empty_values(config[config.subcommand] if "subcommand" in config else config)
        return config

    def _refuse_empty_values(self, config: jsonargparse.Namespace) -> None:
        """jsonargparse passes an empty value on as None, even where the type does not allow it."""
        for section, kind in SECTIONS.items():
            for name, parameter in inspect.signature(kind, eval_str=True).parameters.items():
                key, hint = f"{section}.{name}", parameter.annotation
                if key in config and config[key] is None and type(None) not in get_args(hint):
                    advice = "Give it a value, or remove it to get the default."
                    self.exit(2, f"error: {key} is empty. {advice}\n")

    def save(self, config: jsonargparse.Namespace, path: str, **options: Any) -> None:
        if "://" in path:  # A remote file, which fsspec writes.
            super().save(config, path, **options)
        else:
            skips = {name: value for name, value in options.items() if name.startswith("skip_")}
            Path(path).write_text(self.dump(config, **skips), encoding="utf-8")


def decoded(raw: bytes) -> str:
    """The text of a YAML file. A `ValueError` completes a sentence that starts with its name."""
    encoding = next((name for name, start in WIDE.items() if re.match(start, raw, re.S)), "UTF-8")
    try:
        text, certain = raw.decode(encoding), True
    except UnicodeDecodeError as error:
        if encoding != "UTF-8":
            raise ValueError(
                f"starts as {encoding}, but byte {error.start} is not: {error.reason}. "
                "Save it again as UTF-8."
            ) from error
        # Nothing says which code page this is, but they all agree on ASCII.
        known = "UTF-8" if raw.startswith(codecs.BOM_UTF8) else "ASCII"
        text, certain = raw.decode(known, "replace"), False
    # An 8-bit key amid wide text, or the reverse, would decode as nonsense that a comment can hide.
    if "\0" in text or (encoding != "UTF-8" and re.search(rb"[a-z_]{4}:[ \r\n]", raw)):
        raise ValueError(
            f"starts as {encoding}, but goes on in another encoding, as after PowerShell's >>. "
            "Save it again as UTF-8."
        )
    text = re.sub("(?m)^\ufeff+", "", text)  # Files that were joined have a mark each.
    for line, value in _beyond_ascii(text):
        if not certain and "\ufffd" in value:
            raise ValueError(
                "is not UTF-8, but in a legacy encoding such as Windows-1252, and the value "
                f"{value.replace(chr(0xFFFD), '?')!a} on line {line} depends on which. "
                "Save it as UTF-8."
            )
        try:
            os.fsencode(value)
        except UnicodeEncodeError as error:
            raise ValueError(
                f"is {encoding}, and the value {value!a} on line {line} cannot name a file in this "
                f"locale's {error.encoding}. Set PYTHONUTF8=1."
            ) from error
    return text


def _without_empty_sections(text: str) -> str:
    """A config, or a section of one, that holds nothing but comments sets nothing."""
    try:
        root = yaml.compose(text, LOADER)
    except yaml.YAMLError as error:
        raise ValueError(f"is not valid YAML: {error}") from error
    if root is None or root.tag == NULL:
        return "{}"
    return yaml.serialize(root, allow_unicode=True) if _drop_empty_sections(root) else text


def _drop_empty_sections(node: yaml.Node) -> bool:
    """Remove them from the node and from all below it, and say whether there were any."""
    if isinstance(node, yaml.SequenceNode):
        return sum(map(_drop_empty_sections, node.value)) > 0
    if not isinstance(node, yaml.MappingNode):
        return False
    pairs, names = node.value, (*SECTIONS, "init_args")
    node.value = [
        (key, value) for key, value in pairs if key.value not in names or value.tag != NULL
    ]
    return sum(_drop_empty_sections(value) for _, value in pairs) > 0 or node.value != pairs


def _beyond_ascii(text: str) -> list[tuple[int, str]]:
    """The keys and values that are not plain ASCII, each after its line number."""
    try:
        scalars = [s for s in yaml.scan(text, LOADER) if isinstance(s, yaml.ScalarToken)]
    except yaml.YAMLError as error:
        hint = "\nIt has no-break spaces. Make them plain ones." if "\xa0" in text else ""
        raise ValueError(f"is not valid YAML: {error}{hint}") from error
    return [(s.start_mark.line + 1, s.value) for s in scalars if not s.value.isascii()]
