"""The durability primitives. Nothing else in the daemon syncs a file."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def sync_path(path: str | Path) -> None:
    """Sync one file or folder."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def sync_filesystem(fd: int) -> None:
    """Sync everything on the file system of `fd`. Errors count from when `fd` was opened."""
    if ctypes.CDLL(None, use_errno=True).syncfs(fd) != 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def write_at(fd: int, data: bytes, offset: int) -> None:
    written = os.pwrite(fd, data, offset)
    while written < len(data):
        written += os.pwrite(fd, data[written:], offset + written)


def open_untimed(path: str | Path, flags: int) -> int:
    """Open without updating the access time, which costs a write to the inode. Only a file's owner may."""
    try:
        return os.open(path, flags | os.O_NOATIME, 0o600)
    except PermissionError:
        return os.open(path, flags, 0o600)


def read_file(path: str | Path) -> bytes | None:
    """A file's bytes, or None where it does not exist. Cheaper than `Path.read_bytes` for small files."""
    try:
        fd = open_untimed(path, os.O_RDONLY | os.O_NONBLOCK)
    except FileNotFoundError:
        return None
    try:
        data = os.read(fd, 8192)
        if len(data) < 8192:
            return data
        with open(fd, "rb", closefd=False) as rest:
            return data + rest.read()
    finally:
        os.close(fd)


def make_folder(path: Path, mode: int = 0o700) -> None:
    """Create a folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent, mode)
        path.mkdir(mode, exist_ok=True)
        sync_path(path.parent)


@contextmanager
def replacing(path: Path, mode: int = 0o600, *, sync: bool = True) -> Iterator[Path]:
    """Yield an empty file to fill, which then takes the place of `path` in one step."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    draft.unlink(missing_ok=True)
    os.close(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
    try:
        yield draft
        draft.chmod(mode)
        if sync:
            sync_path(draft)
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if sync:
        sync_path(path.parent)


def write_file(path: Path, data: bytes, mode: int = 0o600, *, sync: bool = True) -> None:
    """Replace a file in one step, durably unless the caller syncs later."""
    with replacing(path, mode, sync=sync) as draft:
        draft.write_bytes(data)


def append_line(path: Path, line: bytes) -> None:
    """Add lines to a file, durably, without joining them to one that a crash cut off."""
    fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        size = os.lseek(fd, 0, os.SEEK_END)
        write_at(fd, line if not size or os.pread(fd, 1, size - 1) == b"\n" else b"\n" + line, size)
        os.fsync(fd)
    finally:
        os.close(fd)
    sync_path(path.parent)


def hand_over(path: Path, like: Path) -> None:
    """Give what root wrote under `path` to the owner of `like`, so that the daemon can use it."""
    owner = like.stat()
    if os.geteuid() != 0 or owner.st_uid == 0:
        return
    os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
    for _, folders, names, parent in os.fwalk(path) if path.is_dir() else ():
        for name in folders + names:
            os.chown(name, owner.st_uid, owner.st_gid, dir_fd=parent, follow_symlinks=False)
