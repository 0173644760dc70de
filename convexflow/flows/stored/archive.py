"""Named arrays in an ``.npz``: written whole or not at all, and read without trusting the file."""

import contextlib
import errno
import io
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from convexflow.errors import InputError
from convexflow.inputs import describe

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
Arrays: TypeAlias = dict[str, NDArray[Any]]

# The number of the latest format. Every earlier one must stay readable.
FORMAT = 2
# The most bytes of a file, and of its arrays once unpacked: a dense A of 1000×100000 fits twice.
MAX_BYTES = 2**31

MARK = "convexflow_format"
_ACCESS_LIST = "system.posix_acl_access"
_TYPES = ("<f8", "<i8", "|u1")
# The directory of a saved path has a few dozen names. One of millions would take minutes to parse.
_DIRECTORY_BYTES = 2**17
# The most that the container adds to the arrays: the directory, and two headers for each.
_CONTAINER_BYTES = 2**16
# Arrays are read _RUN_BYTES at a time, so that none is held twice.
_RUN_BYTES = 2**22


class FormatError(Exception):
    """What is wrong with the arrays of a path, as the end of a sentence about the file."""


def require_room(size: int) -> None:
    """Refuse to save this many bytes of arrays, if `read` would refuse the file."""
    if size + _CONTAINER_BYTES > MAX_BYTES:
        raise InputError(
            f"This path is too large to save: it needs {size / 2**30:.3g} GiB or more, and the "
            f"size limit is {MAX_BYTES / 2**30:.3g} GiB. Run the flow with a smaller horizon or "
            "max_events, or a larger tol; or store path.primal at the times that you need."
        )


def write(file: File, make: Callable[[], Arrays]) -> None:
    """Write the arrays that `make` returns. A file that cannot be written is found out first."""
    with _destination(file) as stream:
        arrays = make()
        require_room(sum(array.nbytes for array in arrays.values()))
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in arrays.items():
                # A bare ZipInfo has a fixed date, so that equal paths give equal files.
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    npy.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextlib.contextmanager
def _destination(file: Any) -> Iterator[Any]:
    if not _is_name(file, "write"):
        yield _Forward(file)
        return
    try:
        old = os.stat(file)
    except FileNotFoundError:
        old = None
    if old is None or stat.S_ISREG(old.st_mode):
        with _replacement(os.fsdecode(file), old) as stream:
            yield stream
    else:
        # A pipe or a device must stay what it is.
        with open(file, "wb") as stream:
            yield _Forward(stream)


@contextlib.contextmanager
def _replacement(name: str, old: os.stat_result | None) -> Iterator[IO[bytes]]:
    """Yield a new file beside the target, which takes its place once it is whole on the disk."""
    if not os.path.basename(name):
        raise InputError(f"file is {name!r}, which names no file. Add a name, such as 'path.npz'.")
    if old is not None and not os.access(name, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), name)
    target = os.path.realpath(name)
    draft = os.path.join(os.path.dirname(target), f".convexflow-{secrets.token_hex(8)}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            _inherit(draft, target, old)
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.filename == draft:
            raise OSError(error.errno, error.strerror, name) from None
        raise


def _inherit(draft: str, target: str, old: os.stat_result) -> None:
    """Give a file the attributes, owners and mode of another, as far as the system allows."""
    wanted = _attributes(target)
    # The draft may have an access list from its folder, which the old file did not have.
    if _ACCESS_LIST in _attributes(draft) and _ACCESS_LIST not in wanted:
        os.removexattr(draft, _ACCESS_LIST)
    for name in wanted:
        if name.startswith("system."):
            # Beside an access list the group's bits are its mask. Alone they could grant more.
            os.setxattr(draft, name, os.getxattr(target, name))
        elif name.startswith("user.") or name == "security.selinux":
            with contextlib.suppress(OSError):
                os.setxattr(draft, name, os.getxattr(target, name))
    for owner in [(-1, old.st_gid), (old.st_uid, -1)] if hasattr(os, "chown") else []:
        with contextlib.suppress(OSError):
            os.chown(draft, *owner)
    with contextlib.suppress(PermissionError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _attributes(name: str) -> list[str]:
    """Return the names of a file's extended attributes, which hold its access list on Linux."""
    try:
        return os.listxattr(name) if hasattr(os, "listxattr") else []
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS, errno.ENOENT):
            raise
        return []


class _Forward:
    """A stream that `zipfile` cannot seek in, since one that appends would only pretend to."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        # From a stream that counts its bytes, None means that it would block. Others take all.
        self._counts = isinstance(stream, io.RawIOBase) or stream.write(b"") is not None

    def write(self, data: bytes) -> int:
        rest = data
        # An unbuffered stream may take only a part.
        while rest and ((count := self._stream.write(rest)) is not None or self._counts):
            if not count:
                raise BlockingIOError(
                    errno.EAGAIN,
                    "file takes no more bytes, so the path in it is cut short. Save to a name, "
                    "or to a stream that blocks.",
                )
            rest = rest[count:]
        return len(data)

    def flush(self) -> None:
        self._stream.flush()


def _is_name(file: Any, verb: str) -> bool:
    """Return whether `file` is a name, and not an open binary file. Refuse all else."""
    if isinstance(file, str | bytes | os.PathLike):
        if "\0" in os.fsdecode(file):
            raise InputError(f"file is {describe(file)}, but no name of a file has a null byte.")
        return True
    try:
        if file.write(b"") in (0, None) if verb == "write" else file.read(0) == b"":
            return False
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        f"file must be a name, or a file that is open in the mode '{verb[0]}b', "
        f"not {describe(file)}."
    )


def read(file: Any) -> Arrays:
    """Return the arrays of a file, or raise `FormatError`. Errors of the system pass through."""
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open(file, "rb")) if _is_name(file, "read") else file
        try:
            return _unpack(stream if stream.seekable() else _drained(stream))
        except (FormatError, MemoryError):
            raise
        except Exception as error:
            # zipfile, zlib and the parser of .npy headers raise a dozen types between them.
            # A damaged offset makes a seek invalid; any other errno is about the disk.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise FormatError(f"is damaged: {describe(error)}") from None


def _drained(stream: IO[bytes]) -> IO[bytes]:
    copy = io.BytesIO()
    while copy.tell() <= MAX_BYTES and (run := stream.read(_RUN_BYTES)) != b"":
        if run is None:
            raise BlockingIOError(
                errno.EAGAIN, "file has no bytes ready. Load from a stream that blocks."
            )
        copy.write(run)
    copy.seek(0)
    return copy


class _Rationed:
    """A stream that refuses to read more than `ration` bytes at once."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.ration = stream, _DIRECTORY_BYTES
        self.seek, self.tell, self.seekable = stream.seek, stream.tell, stream.seekable

    def read(self, count: int = -1) -> bytes:
        if count > self.ration:
            raise FormatError("is no saved path: its directory is too long")
        return self._stream.read(count)


def _unpack(stream: IO[bytes]) -> Arrays:
    start = stream.read(4)
    stream.seek(0, os.SEEK_END)
    _require_small(stream.tell(), "is")
    source: Any = _Rationed(stream)
    try:
        archive = zipfile.ZipFile(source)
    except zipfile.BadZipFile:
        is_begun = b"PK\x03\x04".startswith(start)
        cause = "is cut short or damaged" if is_begun else "is no saved path: it is no .npz file"
        raise FormatError(cause if start else "is empty") from None
    source.ration = MAX_BYTES
    with archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if MARK not in members:
            raise FormatError(f"is no saved path: it has no array {MARK!r}")
        _require_small(sum(member.file_size for member in members.values()), "unpacks to")
        if len(members) < len(archive.infolist()):
            raise FormatError("is inconsistent: two arrays have one name")
        _require_known(_array(archive, members[MARK]))
        return {name: _array(archive, member) for name, member in members.items()}


def _require_small(size: int, verb: str) -> None:
    if size > MAX_BYTES:
        raise FormatError(
            f"{verb} {size / 2**30:.3g} GiB, above the size limit of {MAX_BYTES / 2**30:.3g} GiB"
        )


def _require_known(number: NDArray[Any]) -> None:
    if number.shape or number.dtype.kind != "i" or number < 1:
        raise FormatError(f"is inconsistent: its format number is {describe(number)}")
    if number > FORMAT:
        raise FormatError(
            f"has format {number}, but this release reads only up to {FORMAT}. Upgrade convexflow"
        )


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """Read an array, once its header is known to agree with the size of its data."""
    name = describe(member.filename)
    # zipfile unpacks the other methods with no limit.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FormatError(f"is no saved path: {name} is not compressed as NumPy does it")
    with archive.open(member) as stream:
        if npy.read_magic(stream) != (1, 0):
            raise FormatError(f"is inconsistent: {name} is not in version 1.0 of .npy")
        shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
        if dtype.str not in _TYPES:
            raise FormatError(f"is inconsistent: {name} has the type {dtype.str}")
        size = math.prod(shape) * dtype.itemsize
        _require_small(size, f"claims that {name} has")
        if size != member.file_size - stream.tell():
            raise FormatError(f"is inconsistent: {name} does not have the size of shape {shape}")
        data = np.empty(size, dtype=np.uint8)
        for start in range(0, size, _RUN_BYTES):
            run = data[start : start + _RUN_BYTES]
            run.data[:] = stream.read(len(run))
    return data.view(dtype).reshape(shape, order="F" if is_fortran else "C")
