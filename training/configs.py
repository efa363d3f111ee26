"""Config files in the encodings that editors and shells give them, read alike in every locale."""

import codecs
import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jsonargparse
import yaml
from lightning.pytorch.cli import LightningArgumentParser

#: How a file starts in each wide encoding: with a byte-order mark, or with an ASCII character.
WIDE = {
    "UTF-32-BE": rb"\x00\x00\xfe\xff|\x00\x00\x00.",
    "UTF-32-LE": rb"\xff\xfe\x00\x00|.\x00\x00\x00",
    "UTF-16-BE": rb"\xfe\xff|\x00.",
    "UTF-16-LE": rb"\xff\xfe|.\x00",
}


class ConfigParser(LightningArgumentParser):
    """A parser that reads every config with `decoded`, and saves in UTF-8."""

    def parse_args(self, *args: Any, **options: Any) -> Any:
        piped = cache(lambda: sys.stdin.buffer.read())

        def read(path: jsonargparse.Path) -> str:
            try:
                return decoded(piped() if path.relative == "-" else Path(path).read_bytes())
            except ValueError as error:
                self.exit(2, f"error: {path.absolute} {error}\n")

        # jsonargparse has no option for the encoding, but it reads all configs and sub-configs
        # through this one method, whose name depends on its version.
        method = "read_text" if hasattr(jsonargparse.Path, "read_text") else "get_content"
        with patch.object(jsonargparse.Path, method, read):
            return super().parse_args(*args, **options)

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


def _beyond_ascii(text: str) -> list[tuple[int, str]]:
    """The keys and values that are not plain ASCII, each after its line number."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # As jsonargparse chooses it.
    try:
        scalars = [s for s in yaml.scan(text, loader) if isinstance(s, yaml.ScalarToken)]
    except yaml.YAMLError as error:
        hint = "\nIt has no-break spaces. Make them plain ones." if "\xa0" in text else ""
        raise ValueError(f"is not valid YAML: {error}{hint}") from error
    return [(s.start_mark.line + 1, s.value) for s in scalars if not s.value.isascii()]
