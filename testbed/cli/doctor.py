"""testbed doctor"""

import click

from testbed.errors import MachineError


@click.command(short_help="Say what this machine can do, and how to mend the rest.")
def doctor() -> None:
    """Say what this machine can do, and how to mend the rest. The exit status is 3 only if no engine can stream.

    \b
    Example:
      testbed doctor
    """
    from testbed.cli.terminal import print_finding
    from testbed.engines.diagnosis import diagnose

    findings = list(diagnose())
    for finding in findings:
        print_finding(finding)
    if any(finding.needed and not finding.works for finding in findings):
        raise SystemExit(MachineError.exit_status)
    working = {finding.subject for finding in findings if finding.works}
    click.echo(
        f"\n--engine auto takes {next(e for e in ('netem', 'userspace', 'virtual') if f'engine {e}' in working)} here."
    )
