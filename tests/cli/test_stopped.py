"""A run that is stopped while it writes leaves the input and any earlier output whole."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from scfdrpca._cli import writing
from tests.cli.support import FORMATS, contents, lived_in, refused, run
from tests.support import clustered, saved

# HDF5 can crash on a full disk, so these runs get a process of their own.
SCRIPT = """
import resource, signal, sys
from scfdrpca._cli import main, writing

def stopped(*arguments, write=writing.{step}):
    {event}
    write(*arguments)

writing.{step} = stopped
sys.exit(main(["run", *sys.argv[1:]]))
"""
FILL_THE_DISK = "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"


def run_apart(step, event, *arguments):
    script = SCRIPT.format(step=step, event=event)
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)


@pytest.fixture
def _interruptible():
    """A job in the background starts with interrupts ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@FORMATS
@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("backed", [[], ["--backed"]], ids=["in memory", "backed"])
@pytest.mark.parametrize("name", ["in", "out"])
def test_a_signal_changes_nothing(name, backed, form, tmp_path, monkeypatch):
    source = lived_in(tmp_path, form)
    target = source if name == "in" else saved(clustered(), source.with_stem(name))
    before = contents(tmp_path)
    write = writing._set
    for number in (signal.SIGINT, signal.SIGTERM):
        monkeypatch.setattr(writing, "_set", lambda *a, n=number: (write(*a), signal.raise_signal(n)))
        assert run(source, "-o", target, *backed, "--plot", tmp_path / "a.svg") == 130
        assert contents(tmp_path) == before


def test_an_interrupt_between_the_two_renames_brings_the_store_back(tmp_path, monkeypatch):
    path = saved(clustered(), tmp_path / "a.zarr")
    before = contents(tmp_path)
    rename = Path.rename

    def interrupted(self, target):
        if self.name == "draft.zarr":
            raise KeyboardInterrupt
        return rename(self, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    assert run(path, "-o", path) == 130
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("source", "target", "step"),
    [("a.h5ad", "a.h5ad", "_set"), ("a.zarr", "a.zarr", "_set"), ("a.zarr", "b.h5ad", "write_new")],
)
def test_a_full_disk_loses_nothing(source, target, step, tmp_path):
    for name in {source, target}:
        saved(clustered(), tmp_path / name)
    before = contents(tmp_path)
    ended = run_apart(step, FILL_THE_DISK, tmp_path / source, "-o", tmp_path / target)
    assert ended.returncode != 0
    assert "File too large" in ended.stderr
    assert contents(tmp_path).items() >= before.items()


def test_a_write_that_fails_without_raising_replaces_nothing(tmp_path, monkeypatch, capsys):
    class Buffer:
        def __del__(self):
            raise OSError("No space left on device")

    path = saved(clustered(), tmp_path / "a.h5ad")
    write = writing._set
    monkeypatch.setattr(writing, "_set", lambda *arguments: (write(*arguments), Buffer()))
    refused(capsys, tmp_path, "No space left", path, "-o", path)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_kill_leaves_the_input_whole(suffix, tmp_path):
    path = saved(clustered(), tmp_path / f"a{suffix}")
    before = contents(tmp_path)
    ended = run_apart("_consolidate" if path.is_dir() else "_set", "signal.raise_signal(9)", path, "-o", path)
    assert ended.returncode == -signal.SIGKILL
    assert contents(tmp_path).items() > before.items()
