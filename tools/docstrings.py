"""A Griffe extension that turns the docstrings, which are written for `help()`, into Markdown."""

import re
from typing import Any

import griffe

#: Code in backticks, or else a shape such as [..., *shape].
CODE_OR_SHAPE = re.compile(r"(`[^`]*`)|(\[[^\]`]*\])")
#: An entry that describes several arguments at once, such as "device, dtype:".
SHARED_ENTRY = re.compile(r"^    \w+(?:, \w+)+:", re.M)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        prose, heading, example = obj.docstring.value.partition("\nExample:\n")
        # Markdown would take a shape for a link, and an asterisk for emphasis.
        prose = CODE_OR_SHAPE.sub(lambda found: found[1] or f"`{found[2]}`", prose)
        # Griffe takes whatever follows a name and an ordinary space for a type.
        prose = SHARED_ENTRY.sub(lambda entry: entry[0].replace(", ", ",\N{NO-BREAK SPACE}"), prose)
        # Griffe shows a doctest as code only under the plural heading.
        obj.docstring.value = prose + heading.replace("Example", "Examples") + example
