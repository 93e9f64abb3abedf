"""The `testbed` command. Each file parses, calls and prints, and imports the rest only when it runs."""

import signal
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from testbed.errors import Error, MachineError
from testbed.redaction import redact

# Each is the function of that name in the file of that name.
_COMMANDS = (
    "cache campaign capture check confirm doctor fit init lab measure replay report rescore run score search shell "
    "study trace"
)
_INTERRUPTED = 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Error as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(error.exit_status)
        except BrokenPipeError:
            raise
        except (OSError, MemoryError) as error:
            said = "there is not enough memory" if isinstance(error, MemoryError) else error.strerror or str(error)
            click.echo(f"error: {MachineError(said, where=str(getattr(error, 'filename', None) or ''))}", err=True)
            ctx.exit(MachineError.exit_status)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(
    cls=_Commands,
    commands=[getattr(import_module(f"{__name__}.{name}"), name) for name in _COMMANDS.split()],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="qoe-testbed")
def testbed() -> None:
    """What does a viewer see when the network does this?

    \b
    Example:
      testbed run quick

    Exit status: 0 done; 1 a run failed, stayed invalid or missed an expectation, or a player failed by no fault of
    the link; 2 bad input; 3 this machine cannot do it.

    \b
    Completion, for bash (or zsh_source, fish_source):
      eval "$(_TESTBED_COMPLETE=bash_source testbed)"
    """


def main() -> None:
    # These are handled like Ctrl-C, so that the summary is put in order. Under nohup, a hang-up stays ignored.
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    warnings.formatwarning = lambda message, *_where, **_line: f"warning: {redact(str(message))}\n"
    testbed(prog_name="testbed")
