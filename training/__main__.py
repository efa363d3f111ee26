"""The LightningCLI entry point."""

from lightning.pytorch.cli import ArgsType, LightningCLI

from training.data import Images


def main(args: ArgsType = None) -> LightningCLI:
    return LightningCLI(datamodule_class=Images, args=args, save_config_kwargs={"overwrite": True})


if __name__ == "__main__":
    main()
