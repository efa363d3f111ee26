"""The LightningCLI entry point."""

import os
import sys

# In an ASCII locale, Python could not open a path such as runs/été. It can in its UTF-8 mode, so
# the command starts again in that, before the slow imports.
if __name__ == "__main__" and sys.getfilesystemencoding() == "ascii":
    os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])

from lightning.pytorch.cli import ArgsType, LightningCLI

from training.configs import ConfigParser
from training.data import Images


def main(args: ArgsType = None) -> LightningCLI:
    return LightningCLI(
        datamodule_class=Images,
        args=args,
        parser_class=ConfigParser,
        save_config_kwargs={"overwrite": True},
    )


if __name__ == "__main__":
    main()
