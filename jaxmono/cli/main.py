"""The entry point. Bad input ends in one line on standard error and status 2."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

import jaxmono
from jaxmono.cli import choices, compare, fit, paper, study
from jaxmono.cli.benchmark import command as benchmark
from jaxmono.cli.monitor import command as monitor
from jaxmono.kernels.dispatch import descriptions


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


class _Version(argparse.Action):
    """Finding what a GPU would run loads NVRTC, so that waits until the flag is given."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        platforms = "; ".join(f"{name.upper()}: {runs}" for name, runs in descriptions().items())
        print(f"jaxmono {jaxmono.__version__} ({platforms})")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmono", description=jaxmono.__doc__)
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show the version, and what each platform runs"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (study, fit, compare, monitor, paper, benchmark):
        name, purpose = module.__name__.split(".")[2], module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def script() -> int:
    """`main` as the whole of a process, which need never search JAX's modules for garbage."""
    gc.freeze()
    if sys.argv[1:2] in (["fit"], ["compare"], ["monitor"]) and "JAX_PLATFORMS" not in os.environ:
        jax.config.update("jax_platforms", "cpu")  # merely starting a GPU claims its memory
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = _parser().parse_args(argv)
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, so there is nobody to tell.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
        choices.note(f"error: {choices.in_flags(' '.join(message.split()))}")
        return 2
    except KeyboardInterrupt:
        choices.note("interrupted")
        return 130
    return 0
