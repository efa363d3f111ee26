"""Every public call has a docstring that is enough to use it, and its examples run."""

import ast
import doctest
import importlib
import inspect
import pydoc
import re
import textwrap

import lightning
import pytest

from torch_tln import AssociativeMemory
from torch_tln.distributed import ShardedMemory

PACKAGES = ["", ".nn", ".control", ".distributed", ".plot", ".data", ".lightning"]


def ours(thing):
    return getattr(thing, "__module__", "").startswith("torch_tln")


def public_objects():
    found = {}
    for module in (importlib.import_module("torch_tln" + name) for name in PACKAGES):
        for name in module.__all__:
            thing = found[name] = getattr(module, name)
            bases = filter(ours, reversed(thing.__mro__)) if inspect.isclass(thing) else ()
            for member, part in (item for base in bases for item in vars(base).items()):
                part = getattr(part, "fget", getattr(part, "__func__", part))
                # Only Lightning calls its hooks, and it documents them.
                if member.startswith("_") or hasattr(lightning.Callback, member):
                    continue
                if inspect.isfunction(part) and ours(part):
                    found[part.__qualname__] = part
    return found


PUBLIC = public_objects()


def test_every_public_call_describes_its_arguments_and_its_result():
    lacking = []
    for name, thing in PUBLIC.items():
        text = inspect.getdoc(thing) or ""
        lacking += [] if text else [name]
        function = vars(thing).get("__init__") if inspect.isclass(thing) else thing
        if not (inspect.isfunction(function) and ours(function)):
            continue
        for parameter in inspect.signature(function).parameters.values():
            named = re.search(rf"^ +(\w+, )*{parameter.name}(, \w+)*:", text, re.M)
            if parameter.name not in ("self", "cls") and "VAR" not in parameter.kind.name:
                lacking += [] if named else [f"{name}: {parameter.name}"]
        if inspect.isfunction(thing) and name.rpartition(".")[2] != "extra_repr":
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
            is_property = any("property" in ast.unparse(d) for d in definition.decorator_list)
            gives = ast.unparse(definition.returns) not in ("None", "NoReturn") and not is_property
            lacking += [f"{name}: Returns"] if gives and "Returns:" not in text else []
    assert not lacking, ", ".join(lacking)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]
)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("kind", [AssociativeMemory, ShardedMemory])
def test_help_shows_no_internals_and_no_long_signature(kind):
    text = pydoc.plain(pydoc.render_doc(kind))
    assert not re.search(r"\b(bank|own_bank|at_rest|share_rows|numpy\.ndarray)\b", text)
    own = text.partition("inherited from torch.nn")[0]
    assert max(map(len, own.splitlines())) < 370
