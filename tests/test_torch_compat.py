import ast
import re
import subprocess
import sys
from pathlib import Path

import torch_tln

PACKAGE = Path(torch_tln.__file__).parent
COMPAT = PACKAGE / "_utils" / "torch_compat.py"


def test_only_one_file_names_a_private_part_of_pytorch():
    for path in set(PACKAGE.rglob("*.py")) - {COMPAT}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom):
                code = ast.unparse(node)
                assert not re.search(r"\b(torch|nn|dist)(\.\w+)*(\.| import )_[a-zA-Z]", code), path


def test_only_the_kernels_import_a_compiler():
    for path in PACKAGE.rglob("*.py"):
        found = re.search(
            r"^\s*(from|import) (numba|triton|llvmlite)", path.read_text("utf-8"), re.M
        )
        assert not found or path.parent.name == "kernels", path


def test_a_memory_works_if_every_private_name_is_missing():
    """PyTorch needs those names itself, so they are hidden from the lookup and not deleted."""
    code = """
import pkgutil, torch

def missing(name):
    raise AttributeError(name)

resolve, pkgutil.resolve_name = pkgutil.resolve_name, missing
import torch_tln
pkgutil.resolve_name = resolve
for encoder in ("pinv", "nearest"):
    memory, keys = torch_tln.AssociativeMemory(8, encoder=encoder), torch.eye(8)[:3]
    memory.store(keys, labels=[4, 5, 6])
    cues = (keys + 0.05).requires_grad_()
    memory(cues).sum().backward()
    print(memory.classify(cues, mask=[1] * 7 + [0]).tolist(), memory.certify().radius.all().item())
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.splitlines() == ["[4, 5, 6] True"] * 2
