"""A state dict as a safetensors file that is written atomically and checked when read."""

import hashlib
import os
import uuid
from pathlib import Path

import safetensors
import torch
from safetensors.torch import save_file
from torch import Tensor

from torch_tln.storage.header import VERSION, Header, newer_format

FORMAT = "torch-tln"


def write(path: str | os.PathLike[str], state: dict[str, Tensor]) -> None:
    """Write beside the target and rename, so that a failure leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    tensors = {name: tensor.cpu().contiguous() for name, tensor in state.items()}
    version = Header.read(tensors["header"]).version
    metadata = {"format": FORMAT, "version": str(version), "sha256": _checksum(tensors)}
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch()
        mode = (target if target.is_file() else draft).stat().st_mode
        save_file(tensors, draft, metadata)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.chmod(mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source} to load a memory from.")
    try:
        with safetensors.safe_open(source, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(source, metadata)
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{source} is truncated, or is not a safetensors file ({error}). Copy it again; if "
            "torch.save wrote it, use torch.load and load_state_dict."
        ) from error
    if _checksum(state) != metadata.get("sha256"):
        raise ValueError(f"{source} is damaged: its checksum does not match. Copy it again.")
    return state


def _check_format(source: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT or not metadata.get("version", "").isdecimal():
        raise ValueError(
            f"{source} is not a torch-tln memory: AssociativeMemory.save did not write it. "
            "If it holds a model's state dict, use that model's load_state_dict."
        )
    if int(metadata["version"]) > VERSION:
        raise ValueError(f"{source}: {newer_format(int(metadata['version']))}")


def _checksum(state: dict[str, Tensor]) -> str:
    """SHA-256 of the tensors' bytes, in the order of their names."""
    digest = hashlib.sha256()
    for name in sorted(state):
        if state[name].numel():
            digest.update(state[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
