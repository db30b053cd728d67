"""A run that is stopped while it writes leaves the input and any earlier output whole."""

import multiprocessing
import os
import resource
import signal
import sys
import time
from types import SimpleNamespace

import anndata as ad
import psutil
import pytest

from scfdrpca._files import isolated, writing
from tests.cli.support import FORMATS, contents, lived_in, refused, run
from tests.support import clustered, loaded, saved

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
forked = pytest.mark.skipif(sys.platform != "linux", reason="only on Linux is the writer a child process")


def in_the_writer(monkeypatch, event):
    """Let it happen once the first of our slots is in the draft."""
    write = writing._set
    monkeypatch.setattr(writing, "_set", lambda *arguments: (write(*arguments), event()))


def signalling(number):
    def event():
        os.kill(os.getppid(), number)
        time.sleep(60)

    return event


def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))


@forked
@FORMATS
@pytest.mark.parametrize("backed", [[], ["--backed"]], ids=["in memory", "backed"])
@pytest.mark.parametrize("name", ["in", "out"])
def test_signals_and_a_full_disk_change_nothing(name, backed, form, tmp_path, monkeypatch, capsys):
    source = lived_in(tmp_path, form)
    target = source if name == "in" else saved(clustered(), source.with_stem(name))
    before, arguments = contents(tmp_path), (source, "-o", target, *backed)
    for number in (signal.SIGTERM, signal.SIGHUP):
        with monkeypatch.context() as patch:
            in_the_writer(patch, signalling(number))
            assert run(*arguments) == 130
        assert contents(tmp_path) == before
        assert not multiprocessing.active_children()
    capsys.readouterr()
    in_the_writer(monkeypatch, fill_the_disk)
    refused(capsys, tmp_path, f"Cannot write {target}", *arguments)


@forked
@pytest.mark.parametrize(("source", "target"), [("in.h5ad", "out.zarr"), ("in.zarr", "out.h5ad")])
def test_a_full_disk_amid_a_conversion_changes_nothing(source, target, tmp_path, monkeypatch, capsys):
    source, target = saved(clustered(), tmp_path / source), saved(clustered(), tmp_path / target)
    write = getattr(ad.AnnData, name := f"write_{target.suffix[1:]}")
    monkeypatch.setattr(ad.AnnData, name, lambda *arguments: (fill_the_disk(), write(*arguments)))
    refused(capsys, tmp_path, f"Cannot write {target}", source, "-o", target, "--plot", tmp_path / "a.png")


@forked
def test_an_ignored_signal_stays_ignored(tmp_path, monkeypatch):
    path, handler = saved(clustered(), tmp_path / "a.h5ad"), signal.signal(signal.SIGHUP, signal.SIG_IGN)
    in_the_writer(monkeypatch, lambda: os.kill(os.getppid(), signal.SIGHUP))
    try:
        assert run(path, "-o", path) == 0
    finally:
        signal.signal(signal.SIGHUP, handler)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@forked
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_kill_leaves_the_input_whole_and_no_writer(suffix, tmp_path, monkeypatch):
    path, writer = saved(clustered(), tmp_path / f"a{suffix}"), multiprocessing.Value("i")
    before = contents(tmp_path)

    def kill_the_command():
        writer.value = os.getpid()
        signalling(signal.SIGKILL)()

    in_the_writer(monkeypatch, kill_the_command)
    command = multiprocessing.get_context("fork").Process(target=run, args=(path, "-o", path))
    command.start()
    for _ in range(600):
        if command.exitcode is not None and not is_running(writer.value):
            break
        time.sleep(0.05)
    assert command.exitcode == -signal.SIGKILL
    assert not is_running(writer.value)
    assert contents(tmp_path).items() > before.items()


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_macos_writes_whole_or_not_at_all_without_a_fork(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(isolated, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("The writer forked."))
    path = saved(clustered(), tmp_path / f"a{suffix}")
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        in_the_writer(patch, lambda: signal.raise_signal(signal.SIGTERM))
        assert run(path, "-o", path) == 130
    assert contents(tmp_path) == before
    assert run(path, "-o", path) == 0
    assert loaded(path).obsm["X_pca"].shape == (600, 4)
