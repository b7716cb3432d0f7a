"""A versioned `.npz` archive with a JSON header, written atomically and never pickled."""

import contextlib
import functools
import hashlib
import importlib.util
import json
import os
import platform
import re
import stat
import sys
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxmono.core.containers import warn

# The version that is written, for each kind of file. All earlier ones can be read.
FORMAT_VERSIONS = {"monitor": 3, "study": 3}
PathLike = str | os.PathLike[str]


@functools.cache
def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    return {name: _version(name) for name in ("jaxmono", "jax", "jaxlib", "numpy")}


@functools.cache
def _installation() -> str:
    packages = sorted(
        {path.name for folder in sys.path for path in Path(folder).glob("*.dist-info")}
    )
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    processor = [platform.processor()]
    with contextlib.suppress(OSError):
        processor = re.findall("model name.*", Path("/proc/cpuinfo").read_text())[:1]
    return hashlib.sha256(repr((packages, sources, processor)).encode()).hexdigest()


def environment() -> str:
    """A checksum of all but a user's own code that could change the program that it traces to."""
    devices = jax.devices()[0].device_kind, jax.sharding.get_abstract_mesh()
    return hashlib.sha256(repr((_installation(), devices)).encode()).hexdigest()[:16]


def _sync(folder: Path) -> None:
    """Make a new name survive a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"Could not write {path}: it is not a regular file. Choose another path.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        old = target.stat() if target.exists() else None
        # The draft of a private file is never readable by others, even for a moment.
        mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            if old is not None:
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(draft, -1, old.st_gid)
                    os.chown(draft, old.st_uid, -1)
                os.chmod(draft, mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
        _sync(target.parent)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}. Any earlier file there is"
            " unchanged; free some space or choose another path.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def locked(path: PathLike, waiting: Callable[[], object]) -> Iterator[None]:
    """Keep other processes from a file between reading and rewriting it.

    Saving replaces the file itself, so the lock is on an empty one beside it. The system lets it go
    however this process ends. If another has it, this calls `waiting` and then waits.
    """
    target = Path(os.path.realpath(path))
    if importlib.util.find_spec("fcntl") is None or not os.access(target.parent, os.W_OK):
        yield  # Windows has no such lock, and where nothing can be written nothing can be lost.
        return
    import fcntl

    beside = target.with_name(f".{target.name}.lock")
    # NFS wants a lock's file open for writing, but another user's may allow only reading.
    mode = os.O_RDWR if not beside.exists() or os.access(beside, os.W_OK) else os.O_RDONLY
    descriptor = os.open(beside, mode | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            waiting()
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:
            warn(f"{path} cannot be locked ({error.strerror}). Run one command on it at a time.")
        yield
    finally:
        os.close(descriptor)


def write(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps(
        {"format": FORMAT_VERSIONS[kind], "kind": kind, "versions": versions(), **header}
    )
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def _damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a jaxmono file ({type(error).__name__}: {error})."
        " It was left as it is: restore a copy, or move it away to start afresh."
    )


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Report a missing or misshapen entry as damage."""
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise _damaged(path, error) from error


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, once every checksum has been verified."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (name := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"bad checksum in {name}")
            file.seek(0)
            with np.load(file, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in stored.files}
            # NumPy before 2.2 took this option of `savez` for one more array.
            arrays.pop("allow_pickle", None)
            header = json.loads(arrays.pop("header").tobytes())
            version, found = int(header["format"]), header["kind"]
        except Exception as error:  # Damaged bytes can fail in any of several decoders.
            raise _damaged(path, error) from error
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Choose another path.")
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this jaxmono reads"
            f" ({FORMAT_VERSIONS[kind]}). Upgrade jaxmono to open it."
        )
    return header, arrays
