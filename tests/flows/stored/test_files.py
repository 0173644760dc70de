"""A save that fails leaves the old file whole, and a file that is wrong is refused."""

import contextlib
import errno
import gzip
import io
import json
import os
import stat
import struct
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib import format as npy

import convexflow as cf
from convexflow.flows.stored import archive, layout

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


@pytest.fixture(scope="module")
def path():
    loss = cf.LeastSquares([[1, 0], [0, 1]], [2, -1])
    return cf.limiting_flow(cf.Orthant(2), loss, [-1, -1])


@pytest.fixture(scope="module")
def content(path):
    path.save(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture
def loaded(content):
    return cf.load(io.BytesIO(content))


@pytest.fixture
def arrays(content):
    with np.load(io.BytesIO(content)) as file:
        return dict(file)


def packed(arrays, save=np.savez):
    save(file := io.BytesIO(), **arrays)
    return file.getvalue()


def assert_refused(content, message):
    with pytest.raises(cf.InputError, match=message):
        cf.load(io.BytesIO(content))


def test_names_and_open_files(path, loaded, tmp_path):
    path.save(str(tmp_path / "plain"))
    cf.load(tmp_path / "plain").save(tmp_path / ("é" * 120))
    assert (tmp_path / "plain").read_bytes() == (tmp_path / ("é" * 120)).read_bytes()
    assert len(list(tmp_path.iterdir())) == 2
    for opener, mode in ((open, "wb"), (open, "ab"), (gzip.open, "wb")):
        with opener(name := tmp_path / f"{opener.__module__}-{mode}", mode) as file:
            loaded.save(file)
            assert not file.closed
        with opener(name, "rb") as file:
            assert cf.load(file).events == path.events and not file.closed


def test_what_is_no_binary_file_is_refused(loaded, tmp_path):
    (closed := io.BytesIO()).close()
    for file in (None, 3, io.StringIO(), closed, "a\0b"):
        for call in (loaded.save, cf.load):
            with pytest.raises(cf.InputError, match=r"^file "):
                call(file)
    with pytest.raises(cf.InputError, match="names no file"):
        loaded.save(f"{tmp_path}/new/")
    for call in (loaded.save, cf.load):
        with pytest.raises(FileNotFoundError, match=r"nowhere.{1,2}path"):
            call(tmp_path / "nowhere" / "path")
        with pytest.raises((IsADirectoryError, PermissionError)):
            call(tmp_path)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("place", [(npy, "write_array"), (os, "fsync"), (os, "replace")])
def test_a_save_that_fails_leaves_the_old_file(loaded, tmp_path, monkeypatch, error, place):
    def fail(*arguments, **options):
        raise error

    (tmp_path / "old").write_bytes(b"old")
    monkeypatch.setattr(*place, fail)
    for name in ("old", "new"):
        with pytest.raises(type(error)):
            loaded.save(tmp_path / name)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"old": b"old"}


@posix
def test_modes_and_links_are_kept(loaded, tmp_path, monkeypatch):
    target, link, plain = tmp_path / "target", tmp_path / "link", tmp_path / "plain"
    link.symlink_to("target")
    plain.touch()
    loaded.save(link)
    assert target.stat().st_mode == plain.stat().st_mode
    target.write_bytes(b"old")
    target.chmod(0o640)
    loaded.save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert cf.load(target).events == loaded.events
    # The superuser may write to any file, so a mode would not do.
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    with pytest.raises(PermissionError):
        loaded.save(plain)
    assert plain.read_bytes() == b""


ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
# The owner and user 12345 may read and write, and the group may not: version 2, then tag, bits, id.
ENTRIES = [(1, 6, -1), (2, 6, 12345), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
LIST = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)


def set_attribute(file, name, value):
    try:
        os.setxattr(file, name, value)
    except (AttributeError, OSError):
        pytest.skip(f"the system has no {name}")


@pytest.mark.parametrize(("name", "value"), [(ACCESS, LIST), ("user.origin", b"run 7")], ids=repr)
def test_the_access_list_and_other_attributes_are_kept(loaded, tmp_path, name, value):
    (file := tmp_path / "path").touch()
    (link := tmp_path / "link").symlink_to(file)
    set_attribute(file, name, value)
    mode = file.stat().st_mode
    loaded.save(link)
    assert os.getxattr(file, name) == value and file.stat().st_mode == mode


def test_only_a_new_file_takes_the_access_list_of_its_folder(loaded, tmp_path):
    (old := tmp_path / "old").touch(0o640)
    set_attribute(tmp_path, DEFAULT, LIST)
    loaded.save(old)
    loaded.save(new := tmp_path / "new")
    assert ACCESS not in os.listxattr(old) and os.getxattr(new, ACCESS) == LIST


def test_a_file_whose_access_list_cannot_be_kept_stays(loaded, tmp_path, monkeypatch):
    def refuse(file, *arguments):
        raise OSError(errno.ENOSPC, "No space left", file)

    (file := tmp_path / "old").write_bytes(b"old")
    set_attribute(file, ACCESS, LIST)
    monkeypatch.setattr(os, "setxattr", refuse)
    with pytest.raises(OSError, match=r"No space.*old"):
        loaded.save(file)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


class Narrow:
    """Takes 7 bytes a call, and answers `full` once it holds `room` of them."""

    def __init__(self, room, full):
        self.data, self.room, self.full = b"", room, full

    def write(self, data):
        taken = bytes(data[: min(7, self.room - len(self.data))])
        self.data += taken
        return len(taken) if taken or not data else self.full

    def flush(self):
        pass


@pytest.mark.parametrize("full", [None, 0])
def test_a_short_write_is_continued_or_an_error(loaded, content, full):
    loaded.save(stream := Narrow(len(content), full))
    assert stream.data == content
    for room in (0, 100, len(content) // 2, len(content) - 1):
        with pytest.raises(BlockingIOError, match="cut short"):
            loaded.save(Narrow(room, full))


def test_a_writer_that_counts_nothing_takes_all(loaded, content):
    parts = []
    loaded.save(SimpleNamespace(write=parts.append, flush=lambda: None))
    assert b"".join(parts) == content


@posix
@pytest.mark.parametrize("buffering", [0, -1])
def test_a_pipe_that_would_block_is_an_error(loaded, buffering):
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    os.set_blocking(writer, False)
    with open(reader, "rb", buffering) as source, open(writer, "wb", buffering) as sink:
        with pytest.raises(BlockingIOError, match="no bytes ready"):
            cf.load(source)
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(writer, bytes(4096))
        with pytest.raises(BlockingIOError):
            loaded.save(sink)
        source.read()


@posix
def test_a_pipe_stays_a_pipe(loaded, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(loaded.save, pipe)
        assert cf.load(pipe).events == loaded.events
        writing.result()
    assert pipe.is_fifo()


def test_a_file_that_is_cut_short_is_refused(content):
    assert_refused(b"", "is empty")
    for length in [*range(1, len(content), 13), len(content) - 1]:
        assert_refused(content[:length], "cut short")


def test_a_changed_byte_is_refused_or_harmless(content, tmp_path, thorough):
    refused, places = 0, range(0, len(content), 1 if thorough else 61)
    for place in places:
        changed = bytearray(content)
        changed[place] ^= 0x81
        (tmp_path / "changed").write_bytes(changed)
        try:
            cf.load(tmp_path / "changed").save(again := io.BytesIO())
        except cf.InputError:
            refused += 1
        else:
            assert again.getvalue() == content
    assert refused > len(places) / 2


def test_foreign_and_newer_files_are_refused(arrays):
    np.save(single := io.BytesIO(), np.zeros(3))
    for foreign in (b"time,x\n0,1\n", single.getvalue(), packed({"x": np.zeros(3)})):
        assert_refused(foreign, "is no saved path")
    assert_refused(packed(arrays | {"convexflow_format": 3, "x": ["a"]}), "has format 3.*Upgrade")
    assert_refused(packed(arrays | {"nodes": np.array([{}])}), r"has the type \|O")
    with zipfile.ZipFile(many := io.BytesIO(), "w") as file:
        for number in range(700):
            file.writestr(f"{number:0200}", b"")
    assert_refused(many.getvalue(), "directory is too long")


def test_a_file_that_numpy_packed_again_opens(arrays, loaded):
    arrays["dual_rows"] = np.asfortranarray(arrays["dual_rows"])
    again = cf.load(io.BytesIO(packed(arrays, np.savez_compressed)))
    assert again.dual(0.3).tolist() == loaded.dual(0.3).tolist()


def test_the_size_limits(path, arrays, content, tmp_path, monkeypatch):
    for length, message in ((2**40, r"claims.*size limit of 2 GiB"), (2**20, "not have the size")):
        claim, header = io.BytesIO(content), {"descr": "<f8", "fortran_order": False}
        with zipfile.ZipFile(claim, "a") as file, file.open("x.npy", "w") as member:
            npy.write_array_header_1_0(member, header | {"shape": (length,)})
        assert_refused(claim.getvalue(), message)
    large = arrays | {"nodes": np.zeros(2**14)}
    assert cf.load(io.BytesIO(packed(large))).at_rest
    with monkeypatch.context() as patch:
        patch.setattr(archive, "MAX_BYTES", 2**16)
        assert_refused(packed(large), "file is .* above the size limit")
        assert_refused(packed(large, np.savez_compressed), "unpacks to .* above the size limit")
        with pytest.raises(cf.InputError, match="too large to save"):
            path.save(tmp_path / "path")
    monkeypatch.setattr(layout, "MAX_HEADER_BYTES", 100)
    assert_refused(content, "events and labels, above the size limit")
    with pytest.raises(cf.InputError, match="events and labels, above the size limit"):
        path.save(tmp_path / "path")
    assert not list(tmp_path.iterdir())


def test_each_array_is_checked(arrays):
    assert "primal_indices" in arrays
    for name, array in arrays.items():
        wrong = [array[None], array.astype(np.float32), array + np.nan]
        wrong += [] if name in ("nodes", "outline") or not array.ndim else [array[:-1]]
        wrong += [array + 9, array - 9] if array.dtype.kind == "i" or "times" in name else []
        for value in wrong:
            assert_refused(packed(arrays | {name: value}), "inconsistent|has format 10")
        assert_refused(
            packed({k: v for k, v in arrays.items() if k != name}), "inconsistent|no saved path"
        )
    assert_refused(packed(arrays | {"more": np.zeros(1)}), "have no place")


def test_each_key_of_the_header_is_checked(arrays):
    def with_header(text):
        return packed(arrays | {"header": np.frombuffer(text.encode(), dtype=np.uint8)})

    header = json.loads(arrays["header"].tobytes())
    changes = [{key: value} for key in header for value in ({}, [[{}]])]
    changes += [{"horizon": value} for value in (-1.0, 9.0, np.inf, np.nan)]
    changes += [{"shape": [3]}, {"shape": [10**30]}, {"labels": ["a"]}, {"kind": "other"}]
    changes += [{"events": []}, {"events": header["events"][::-1]}, {"error_bound": -1.0}]
    changes += [{"parts": [[[2], "eigenvalues"]]}, {"at_rest": False}, {"more": 1}]
    for change in changes:
        assert_refused(with_header(json.dumps(header | change)), "inconsistent")
    for key in header:
        rest = {name: value for name, value in header.items() if name != key}
        assert_refused(with_header(json.dumps(rest)), f"has no '{key}'")
    for text in ("", "[]", "[" * 10**5):
        assert_refused(with_header(text), "inconsistent")
