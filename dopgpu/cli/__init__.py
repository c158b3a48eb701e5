"""The command line: arguments in, lines out. Commands import torch only once they run, so that help is quick."""

import contextlib
import gc
import io
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from dopgpu import __version__
from dopgpu.cli import checks, convert, fragments, models, runs, scoring, sentences, stopping, studies, surprisal
from dopgpu.errors import DopError, DopWarning
from dopgpu.runtime.allocator import keep_freed_pages


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True})
@click.version_option(__version__, prog_name="dopgpu")
def commands() -> None:
    """Find the syntactic trees of sentences, from the fragments of a treebank. Start with `dopgpu demo`."""


for _command in (
    checks.demo,
    checks.selfcheck,
    convert.convert,
    models.train,
    models.fragments,
    models.info,
    models.export,
    sentences.parse,
    sentences.sample,
    sentences.analyze,
    runs.stopping,
    surprisal.surprisal,
    fragments.explain,
    fragments.generate,
    scoring.score,
    scoring.evaluate,
    studies.experiment,
    studies.reorder,
):
    commands.add_command(_command)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if os.environ.get("RANK", "0") == "0":
        with contextlib.suppress(OSError):  # or `main` would take it that the reader of the results has left
            print(f"dopgpu: warning: {message}", file=sys.stderr)


def _fail(cause: object, status: int = 2) -> NoReturn:
    with contextlib.suppress(OSError):
        print(f"dopgpu: {' '.join(str(cause).splitlines())}", file=sys.stderr)
    _leave(status)


def _leave(status: int) -> NoReturn:
    """Exit without a complaint about output that can no longer be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0, or 2 with a one-line cause, or 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with stopping.raising_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", DopWarning)
            with commands.make_context("dopgpu", sys.argv[1:] if arguments is None else arguments) as context:
                commands.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        _leave(done.exit_code)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message())
    except DopError as error:
        _fail(error)
    except BrokenPipeError:
        _leave(0)
    except OSError as error:
        _fail(DopError(error.strerror or str(error), error.filename))
    except MemoryError:
        _fail("out of memory; lower --memory, or the size of the job")
    except KeyboardInterrupt:
        _fail(*stopping.INTERRUPTED)
    except stopping.Terminated:
        _fail(*stopping.TERMINATED)


def run() -> None:
    """`main` as a process of its own, less the second that Python spends on collecting and freeing torch's objects."""
    stopping.exit_on_signals()
    keep_freed_pages()
    gc.set_threshold(200_000, 20, 20)
    status = 0
    try:
        main()
    except SystemExit as stop:
        status = int(stop.code or 0)
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    os._exit(status)
