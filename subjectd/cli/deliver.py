"""The deliver command: everything that leaves the machine, so that the daemon needs no network."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import click

from subjectd.cli import output, seals
from subjectd.cli.context import Run, with_run
from subjectd.protocol.errors import Invalid, Tampered


@dataclass
class Done:
    anchored: int = 0
    stamped: int = 0
    notices: int = 0
    problems: list[str] = field(default_factory=list)


@click.command()
@with_run
def deliver(run: Run) -> None:
    """Write anchors, get their time stamps and send notices, as far as they are configured.

    A timer runs it. One failure does not hold up the rest, and the next run tries again.
    """
    done, settings = Done(), run.config.settings
    # Notices go first: a share that hangs has no timeout.
    for channel in settings.notices.channels:
        with _noting_failure(done, f"notices by {channel}"):
            _notify(run, channel, done)
    if folder := seals.configured_folder(run):
        done.anchored, problems = seals.anchor(run, folder, is_configured=True)
        done.problems += problems
        if settings.seals.tsa_url:
            with _noting_failure(done, "time stamps"):
                _stamp(run, folder, done)
    for problem in done.problems:
        output.warn(f"{problem}. The next run tries again.")
    text = f"Anchors added: {done.anchored}. Time stamps: {done.stamped}. Notices sent: {done.notices}."
    run.show(asdict(done), text if folder or settings.notices.channels else "Nothing is configured to be delivered.")
    sys.exit(1 if done.problems else 0)


@contextmanager
def _noting_failure(done: Done, what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, Invalid, Tampered) as error:
        done.problems.append(f"{what} failed: {error}")


def _notify(run: Run, channel: str, done: Done) -> None:
    """In order, and at least once: a notice is marked only after it has been taken."""
    from subjectd.cli import outbound

    while waiting := run.read("admin", "notice.pending", channel=channel)["notices"]:
        for queued in waiting:
            outbound.CHANNELS[channel](run.config, queued["notice"])
            run.read("admin", "notice.delivered", channel=channel, number=queued["number"])
            done.notices += 1


def _stamp(run: Run, folder: Path, done: Done) -> None:
    """The newest first, since its stamp also vouches for every checkpoint before it."""
    from subjectd.cli import outbound
    from subjectd.evidence import anchors, stamps
    from subjectd.store import files

    settings = run.config.settings.seals
    assert settings.tsa_url and settings.tsa_certificates
    roots = stamps.load_certificates(run.config.resolve(settings.tsa_certificates))
    ask = partial(outbound.post, settings.tsa_url, "application/timestamp-query", settings.timeout_seconds)
    for path in reversed(anchors.listed(folder)):
        if path.suffix == anchors.SUFFIX and not (stamp := anchors.stamp_path(path)).exists():
            reply = stamps.obtain(anchors.read_note(path).encode(), roots, ask)
            files.make_folder(stamp.parent, 0o755)
            files.write_file(stamp, reply, 0o644)
            done.stamped += 1
