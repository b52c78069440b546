"""The doctor command."""

import sys

import click

from subjectd.cli.context import Run, with_run


@click.command()
@click.option("--strict", is_flag=True, help="Exit with 1 on a warning too.")
@with_run
def doctor(run: Run, strict: bool) -> None:
    """Check modes, keys, disks, the clock, backups and quarantines, and say how to mend each."""
    import msgspec

    from subjectd.formats import times
    from subjectd.services.doctor import examine

    results = examine(run.config, times.system_clock())
    is_well = all(it.level == "ok" or (it.level == "warn" and not strict) for it in results)
    lines = []
    for it in results:
        lines += [f"{it.level.upper():4}  {it.check:10}  {it.finding}", *([f"{'':18}{it.mend}"] if it.mend else [])]
    run.show({"ok": is_well, "checks": msgspec.to_builtins(results)}, "\n".join(lines))
    sys.exit(0 if is_well else 1)
