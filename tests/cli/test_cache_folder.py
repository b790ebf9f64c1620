"""Who may write to the cache's folder, and what is evicted from it."""

import grp
import logging
import os
import pwd
import stat
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from ftm_jax.cli import cache, cache_folder, runtime
from tests.cli.cached import aged, run_in_jax, run_program, scaled

OLD = f"old_{'0' * 32}.program"


either_cache = pytest.mark.parametrize("run", [run_program, run_in_jax])


def _open_and_close():
    with cache_folder.opened() as root:
        return root


def _state(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


@pytest.fixture
def give_away(monkeypatch):
    """Makes a path look like another user's. Only root could really do that."""
    given, lstat = set(), Path.lstat

    def look(path):
        status = lstat(path)
        if (path, status.st_ino, status.st_mtime_ns) not in given:
            return status
        return os.stat_result((*status[:4], os.geteuid() + 4321, *status[5:]))

    monkeypatch.setattr(Path, "lstat", look)
    return lambda path: given.add((path, lstat(path).st_ino, lstat(path).st_mtime_ns))


@pytest.fixture
def group(monkeypatch):
    """Sets the name and the members of the group of the user, who is called ada."""

    def describe(name, *members):
        user = pwd.struct_passwd(("ada", "", os.geteuid(), os.getegid(), "", "", ""))
        monkeypatch.setattr(pwd, "getpwuid", lambda _: user)
        monkeypatch.setattr(grp, "getgrgid", lambda gid: grp.struct_group((name, "", gid, members)))

    describe("staff")
    return describe


@pytest.fixture
def compiles(monkeypatch):
    """Tells whether a run had to compile, as opposed to loading what was kept."""
    loads, load = [], cache._load
    monkeypatch.setattr(cache, "_load", lambda *given: loads.append(1) or load(*given))

    def listen(event, **_):
        if event.endswith("/cache_hits"):
            loads.append(1)

    def ask(run):
        loads.clear()
        assert run() == [0, 2, 4]
        return not loads

    jax.monitoring.register_event_listener(listen)
    yield ask
    jax.monitoring.unregister_event_listener(listen)


def test_a_folder_that_cannot_be_made_is_no_error(home, capsys):
    (home / "ftm-jax").write_text("a file is in the way")
    assert run_program() == [0, 2, 4]
    assert capsys.readouterr().err == ""


@either_cache
@pytest.mark.parametrize(
    ("where", "mode"),
    [("ftm-jax", 0o770), ("ftm-jax", 0o707), ("ftm-jax", 0o1777), ("", 0o777), ("", 0o775)],
)
def test_an_open_folder_is_neither_read_nor_written(
    home, group, compiles, capsys, monkeypatch, run, where, mode
):
    assert compiles(run) and not compiles(run)
    (home / where).chmod(mode)
    monkeypatch.setattr(cache_folder, "_MOST_BYTES", 0)
    before = _state(home / "ftm-jax")
    assert compiles(run)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"ftm: warning: compiling without the cache in {home / 'ftm-jax'}:")
    assert f"other users can write to {home / where}; run chmod go-w {home / where}," in line
    run(3.0)
    assert _state(home / "ftm-jax") == before


def test_a_command_of_several_programs_warns_once_and_makes_no_folder(home, capsys):
    home.chmod(0o777)
    with runtime.configured(None, "double", programs=True), cache.expecting("an outline"):
        x = jax.device_put(np.ones(1))
        assert [cache.Program(scaled, x, factor=k)(x)["y"].item() for k in (2, 3)] == [2, 3]
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not list(home.iterdir())


@pytest.mark.parametrize("where", ["ftm-jax", ""])
def test_a_folder_of_another_user_is_refused(home, give_away, capsys, where):
    _open_and_close()
    give_away(home / where)
    assert _open_and_close() is None
    assert f"{home / where} belongs to another user; set XDG_CACHE" in capsys.readouterr().err


def test_a_sticky_parent_is_accepted(home, capsys):
    home.chmod(0o1777)
    assert _open_and_close() == home / "ftm-jax" and capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("names", "access_list", "accepted"),
    [
        (["ada"], False, True),
        (["ada", "ada"], False, True),
        (["ada", "bob"], False, False),
        (["staff"], False, False),
        (["ada"], True, False),
    ],
)
def test_only_a_private_group_may_write(home, group, monkeypatch, names, access_list, accepted):
    group(*names)
    attributes = ["system.posix_acl_access"] * access_list
    monkeypatch.setattr(os, "listxattr", lambda _: attributes, raising=False)
    home.chmod(0o775)
    assert (_open_and_close() is not None) == accepted


def test_a_link_is_judged_by_its_owner_and_by_where_it_leads(home, give_away):
    target = home / "disk" / "kept"
    for folder in (target.parent, target):
        folder.mkdir(mode=0o700)
    (home / "ftm-jax").symlink_to(target)
    for folder in (target, target.parent, home):
        folder.chmod(0o777)
        assert _open_and_close() is None
        folder.chmod(0o700)
        assert _open_and_close() == target
    give_away(home / "ftm-jax")
    assert _open_and_close() is None


def test_without_owners_the_folder_must_be_in_the_profile(home, monkeypatch, capsys):
    monkeypatch.setattr(cache_folder, "_HAS_OWNERS", False)
    monkeypatch.delattr(os, "geteuid")
    home.chmod(0o777)  # as Windows reports every folder
    monkeypatch.setattr(Path, "home", lambda: home)
    assert _open_and_close() == home / "ftm-jax"
    monkeypatch.setattr(Path, "home", lambda: home / "profile")
    assert _open_and_close() is None and "outside your profile" in capsys.readouterr().err


@either_cache
@pytest.mark.parametrize("flaw", ["owner", "mode", "link"])
def test_an_entry_that_others_could_have_written_is_replaced(home, give_away, compiles, run, flaw):
    run()
    (entry,) = home.glob("ftm-jax/*scaled*")
    if flaw == "owner":
        give_away(entry)
    elif flaw == "mode":
        entry.chmod(0o666)
    else:
        entry.symlink_to(entry.rename(home / "elsewhere"))
    assert compiles(run) and not compiles(run)
    assert (home / "elsewhere").exists() == (flaw == "link")


@either_cache
def test_a_lax_umask_leaves_the_cache_private_and_useful(home, compiles, monkeypatch, run):
    monkeypatch.setenv("XDG_CACHE_HOME", str(home / "new" / "cache"))
    umask = os.umask(0)
    try:
        assert compiles(run) and not compiles(run)
    finally:
        os.umask(umask)
    assert not any(path.stat().st_mode & 0o077 for path in home.rglob("*"))


def test_a_readable_folder_is_closed_before_jax_writes_to_it(home):
    _open_and_close().chmod(0o755)
    with cache_folder.opened() as root:
        assert stat.S_IMODE(root.stat().st_mode) == 0o700


def test_the_oldest_entries_of_every_kind_go_and_other_files_stay(home, monkeypatch):
    root = _open_and_close()
    others = {aged(root / name, 1).name for name in ("notes.txt", "my.program", "pip-cache")}
    names = [f".ftm-{'0' * 16}.tmp", OLD, f"jit_f-{'0' * 64}-cache", f"{'0' * 32}.names"]
    for time, name in enumerate(names, start=2):
        aged(root / name, time)
    for room in (4, 3, 2, 1, 0):
        monkeypatch.setattr(cache_folder, "_MOST_BYTES", 100 * room)
        _open_and_close()
        assert set(_state(root)) == others | set(names[4 - room :])


@either_cache
def test_a_hit_saves_an_entry_from_eviction(home, monkeypatch, caplog, run):
    run()
    kept = list(home.glob("ftm-jax/*"))
    for entry in kept:
        os.utime(entry, (1, 1))
    aged(home / "ftm-jax" / OLD, 2)
    monkeypatch.setattr(cache_folder, "_MOST_BYTES", sum(path.stat().st_size for path in kept))
    run()
    assert set(home.glob("ftm-jax/*")) == set(kept)
    assert not caplog.records and not logging.getLogger("jax._src.compiler").filters


def test_a_guess_counts_as_a_use_only_if_right(home):
    def used(factor):
        for entry in home.glob("ftm-jax/*"):
            os.utime(entry, (1, 1))
        with runtime.configured(None, "double", programs=True), cache.expecting("an outline"):
            x = jax.device_put(np.ones(1))
            cache.Program(scaled, x, factor=factor)(x)
        return sorted(path.suffix for path in home.glob("ftm-jax/*") if path.stat().st_mtime > 1)

    assert used(2) == used(2) == used(3) == [".names", ".program"]


@pytest.mark.parametrize(("meanwhile", "left"), [(os.unlink, "bc"), (os.utime, "ac")])
def test_eviction_allows_for_another_command(home, monkeypatch, meanwhile, left):
    root, entries = _open_and_close(), cache_folder._entries
    paths = [aged(root / f"{name}_{OLD}", time) for time, name in enumerate("abc")]
    monkeypatch.setattr(cache_folder, "_MOST_BYTES", 200)
    monkeypatch.setattr(cache_folder, "_entries", lambda _: (entries(root), meanwhile(paths[0]))[0])
    cache_folder._evict(root)
    assert {name[0] for name in _state(root)} == set(left)


def test_an_entry_evicted_as_jax_reads_it_costs_no_other(home, capsys):
    run_in_jax()
    with runtime.configured(None, "double"):
        failure = "Error reading persistent compilation cache entry for 'jit_scaled'"
        warnings.warn(f"{failure}: FileNotFoundError: gone", stacklevel=1)
    assert list(home.glob("ftm-jax/*scaled*")) and capsys.readouterr().err == ""
