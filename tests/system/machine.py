"""A throwaway Debian 12 with a real systemd and no network."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

from tests.support import wait_for

CACHE = Path(os.environ.get("SUBJECTD_SYSTEM_CACHE", "/var/cache/subjectd-system"))
RELEASE = "bookworm"
ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8", "DEBIAN_FRONTEND": "noninteractive"}


def base_image():
    """A minimal system, made once from the mirror that apt is set up with."""
    image = CACHE / RELEASE
    if not image.exists():
        query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {RELEASE}"]
        mirrors = subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
        assert mirrors, f"apt knows no mirror of Debian {RELEASE}; run `apt-get update`, on Debian 12"
        draft = CACHE / f"{RELEASE}.draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        packages = "--include=systemd,dbus,python3"
        subprocess.run(["debootstrap", "--variant=minbase", packages, RELEASE, draft, mirrors[0]], check=True)
        draft.rename(image)
    return image


class Machine:
    def __init__(self, root):
        self.root = root
        subprocess.run(["cp", "--archive", "--reflink=auto", base_image(), root], check=True)
        self._nspawn = self._init = None

    def boot(self):
        command = ["systemd-nspawn", "--directory", self.root, "--register=no", "--keep-unit", "--private-network"]
        with self.root.with_suffix(".console").open("ab") as console:
            self._nspawn = subprocess.Popen(
                [*command, "--boot", "--console=pipe"], stdin=subprocess.DEVNULL, stdout=console, stderr=console
            )
        self._init = wait_for(self._find_init)
        wait_for(lambda: self.run("systemctl is-system-running", check=False).stdout.strip() in ("running", "degraded"))

    def _find_init(self):
        """Commands enter this process's namespaces, so it must have left the host's root by then."""
        assert self._nspawn.poll() is None, self.root.with_suffix(".console").read_text()
        for status in Path("/proc").glob("[0-9]*/status"):
            try:
                text = status.read_text()
                ours = f"\nPPid:\t{self._nspawn.pid}\n" in text and text.startswith("Name:\tsystemd\n")
                if ours and os.path.samefile(status.parent / "root", self.root):
                    return int(status.parent.name)
            except OSError:
                continue
        return None

    def halt(self):
        if self._nspawn is not None and self._nspawn.poll() is None:
            self._nspawn.send_signal(signal.SIGTERM)  # An orderly shutdown.
            try:
                self._nspawn.wait(120)
            except subprocess.TimeoutExpired:
                os.kill(self._init, signal.SIGKILL)
                raise

    def start(self, script, user="root"):
        """Start a shell script inside."""
        command = ["nsenter", "--target", str(self._init), "--all", "--root", "--wd"]
        command += ["setpriv", "--reuid", user, "--regid", "nogroup" if user == "nobody" else user, "--clear-groups"]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([*command, "sh", "-ec", script], env=ENVIRONMENT, text=True, **pipes)

    def run(self, script, user="root", check=True):
        process = self.start(script, user)
        done = subprocess.CompletedProcess(script, None, *process.communicate(timeout=300))
        done.returncode = process.returncode
        assert not check or done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}{self._last_words()}"
        return done

    def _last_words(self):
        return self.run("journalctl --no-pager --lines 25", check=False).stdout

    def output(self, script, user="root"):
        return self.run(script, user).stdout.strip()

    def json(self, script, user="root"):
        return json.loads(self.output(script, user))

    def show(self, name, unit="subjectd.service"):
        return self.output(f"systemctl show --value --property {name} {unit}")

    def journal(self, match):
        return [json.loads(line) for line in self.output(f"journalctl --output json --all {match}").splitlines()]

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(text)
