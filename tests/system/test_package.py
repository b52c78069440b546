"""Installing, upgrading and removing the package."""

import subprocess
import sys

from tests.support import REPOSITORY
from tests.system.load import record, rows, under_load

INSTALL = "dpkg --install /root/subjectd.deb"
FINGERPRINT = "cd /etc/lakehouse; sha256sum *.key* *.pub *.token"
CATALOG = "/var/lib/lakehouse/data/_catalog"


def newer(package, folder, target):
    """The same package with a higher version."""
    subprocess.run(["dpkg-deb", "--raw-extract", package, folder], check=True)
    module = folder / "usr/lib/subjectd/site-packages/subjectd/__init__.py"
    for path, old in ((folder / "DEBIAN/control", "Version: "), (module, '__version__ = "')):
        path.write_text(path.read_text().replace(old, f"{old}9", 1))
    subprocess.run(["/usr/bin/python3", "-m", "py_compile", module], check=True)
    subprocess.run(["dpkg-deb", "-Znone", "--build", folder, target], check=True)


def test_the_package_names_nothing_of_the_build_machine(package, tmp_path):
    subprocess.run(["dpkg-deb", "--raw-extract", package, tmp_path], check=True)
    assert not list(tmp_path.glob("usr/lib/subjectd/site-packages/spacy*"))
    marks = [f"{REPOSITORY}/".encode(), f"{sys.prefix}/".encode(), b"/tmp/tmp.", b"/pip-build-env-", b"/pip-install-"]
    for path in tmp_path.rglob("*"):
        if path.is_file() and not path.is_symlink():
            content = path.read_bytes()
            assert not [mark for mark in marks if mark in content], path


def test_upgrade_remove_purge_and_install_again(bare, package, tmp_path):
    assert "Made keys" in bare.output(INSTALL)
    assert bare.output("dpkg --verify subjectd") == ""
    bare.run("install -d -o lakehouse -m 700 /var/lib/gateway")
    bare.run("sed -i \"1i instance = 'ours'\" /etc/lakehouse/subjectd.toml; systemctl reload subjectd")
    keys, version = bare.output(FINGERPRINT), bare.json("subjectd status --json")["version"]
    record(bare, "OLD-1")

    newer(package, tmp_path / "newer", bare.path("/root/newer.deb"))
    with under_load(bare, "UPGRADE"):
        bare.run("dpkg --install /root/newer.deb")
    status = bare.json("subjectd status --json")
    assert (status["version"], status["instance"]) == (f"9{version}", "ours")
    assert bare.output(FINGERPRINT) == keys

    bare.run("systemctl stop subjectd.socket subjectd.service; dpkg --install /root/newer.deb")
    assert bare.show("ActiveState") == "inactive"
    bare.run("systemctl start subjectd; dpkg --remove subjectd")
    assert bare.show("ActiveState") == "inactive"
    assert not bare.path("/usr/lib/subjectd").exists()
    assert bare.output("find /etc/systemd -name 'subjectd*'") == ""
    bare.run(INSTALL)
    assert bare.json("subjectd status --json")["instance"] == "ours"

    assert "NOT removed" in bare.output("dpkg --purge subjectd")
    assert bare.output(FINGERPRINT) == keys
    assert "Made keys" not in bare.output(INSTALL)
    assert bare.show("ActiveState") == "active"
    record(bare, "OLD-1")
    assert len(rows(bare, "OLD-1")) == 3
    bare.run("subjectd verify")


def test_no_keys_are_made_beside_data_and_no_data_beside_keys(bare):
    bare.run(INSTALL)
    record(bare, "OLD-1")
    bare.run("dpkg --purge subjectd; mv /etc/lakehouse /root/keys")
    assert "was not started" in bare.output(INSTALL)
    assert bare.output("ls -A /etc/lakehouse") == "subjectd.toml"
    assert bare.show("ActiveState") == "inactive"
    assert bare.run("subjectd init --installed", check=False).returncode == 1

    bare.run("cp -a /root/keys/. /etc/lakehouse; systemctl start subjectd")
    assert len(rows(bare, "OLD-1")) == 2

    keys = bare.output(FINGERPRINT)
    bare.run("dpkg --purge subjectd; rm -r /var/lib/subjectd /var/lib/lakehouse")
    assert "was not started" in bare.output(INSTALL)
    assert not bare.path(CATALOG).exists()
    bare.run("subjectd init --installed; systemctl start subjectd")
    record(bare, "NEW-1")
    assert bare.output(FINGERPRINT) == keys


def test_an_installation_that_was_cut_off_goes_on(bare):
    bare.run("mkdir /var/lib/subjectd; mount -t tmpfs -o size=8k small /var/lib/subjectd")
    assert bare.run(INSTALL, check=False).returncode != 0
    keys = bare.output(FINGERPRINT)
    bare.run("mount -o remount,size=64m /var/lib/subjectd; dpkg --configure subjectd")
    record(bare, "NEW-1")
    assert len(rows(bare, "NEW-1")) == 2
    assert bare.output(FINGERPRINT) == keys
