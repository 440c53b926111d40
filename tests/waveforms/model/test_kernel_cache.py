"""A small package of kernels, imported afresh as each new run would."""

import errno
import importlib
import os
import sys

import numba
import pytest

from waveforms.model import kernel_cache

SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2.0\n",
    "parts": "from waveforms.model.lanes import subroutine\nfrom toy.constants import FACTOR\n"
    "@subroutine\ndef scaled(x):\n    return FACTOR * x\n",
    "whole": "from waveforms.model.lanes import kernel\nfrom toy import parts\n"
    "@kernel\ndef run(x):\n    return parts.scaled(x)\n",
}


def forget():
    kernel_cache._read.cache_clear()
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def run():
    """The result, and whether it had to be compiled."""
    forget()
    compiled = importlib.import_module("toy.whole").run
    return compiled(3.0), bool(compiled.stats.cache_misses)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    assert [run(), run()] == [(6, True), (6, False)]
    yield tmp_path
    forget()


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:60], flipped])
def test_a_damaged_cache_costs_one_compilation(toy, files, damage):
    (path,) = toy.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert run()[0] == 6
    assert run() == (6, False)


def test_an_edit_to_what_a_kernel_calls_renews_it_even_on_a_full_disk(toy, monkeypatch):
    (toy / "toy" / "constants.py").write_text("FACTOR = 5.0\n")
    replace = os.replace

    def full_disk(source, target):
        if str(target).endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert run() == (15, True)
    assert [run(), run()] == [(15, True), (15, False)]
