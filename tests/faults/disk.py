"""A scratch ext4 image, which can lose power and run out of room."""

import errno
import fcntl
import os
import struct
import subprocess
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from tests.support import wait_for

_EXT4_IOC_SHUTDOWN = 0x8004587D
_WITHOUT_FLUSHING_THE_JOURNAL = 2


class Disk:
    def __init__(self, folder, mib, inodes):
        self.image, self.path = folder.resolve() / "scratch.ext4", folder.resolve() / "mount"
        self.path.mkdir()
        with self.image.open("xb") as image:
            image.truncate(mib << 20)
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-N", str(inodes), self.image], check=True)

    def mount(self):
        # With these options the kernel writes nothing by itself that would hide a missing sync.
        options = "loop,noauto_da_alloc,commit=600"
        subprocess.run(["mount", "-o", options, self.image, self.path], check=True, capture_output=True)

    def unmount(self):
        """That also detaches the loop device. A process that was killed may hold the disk for a moment."""
        if self.path.is_mount():
            wait_for(lambda: subprocess.run(["umount", self.path], capture_output=True).returncode == 0)

    @contextmanager
    def _own(self):
        """A descriptor of the mount point, once it is certain that this image is what is mounted there."""
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            device = os.fstat(fd).st_dev
            backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
            if not (self.path.is_mount() and backing.exists() and self.image.samefile(backing.read_text().strip())):
                raise RuntimeError(f"{self.path} is not the mount point of {self.image}")
            yield fd
        finally:
            os.close(fd)

    def lose_power(self):
        """Drop all that was not synced, and come back up."""
        with self._own() as fd:
            fcntl.ioctl(fd, _EXT4_IOC_SHUTDOWN, struct.pack("I", _WITHOUT_FLUSHING_THE_JOURNAL))
        self.unmount()
        self.mount()

    @contextmanager
    def without(self, what):
        """Use up the `blocks` or the `inodes` for as long as the block lasts."""
        ballast = self.path / "ballast"
        with self._own():
            ballast.mkdir()
            try:
                if what == "inodes":
                    for number in count():
                        (ballast / str(number)).touch()
                with (ballast / "blocks").open("wb", buffering=0) as file:
                    while True:
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, 4096)
            except OSError as error:
                assert error.errno == errno.ENOSPC
        yield
        for path in ballast.iterdir():
            path.unlink()
        ballast.rmdir()
