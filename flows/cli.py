"""The `snfp` command. Each handler imports what it needs, so that `snfp --help` is instant."""

import argparse
import os
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from pathlib import Path

from flows.study_commands import register
from flows.terminal import say
from snfp_core.errors import SnfpError

__all__ = ["main"]

_STATUSES = (
    "Exit status: 0 success, warnings included; 2 bad config or input; 3 no converged estimate; 1 anything else."
)


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    _prepare_process()
    try:
        return args.handler(args) or 0
    except SnfpError as error:
        sys.stdout.flush()
        say(f"Error: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        say("Interrupted. The same command resumes.")
    except BrokenPipeError:  # as under `| head`: nobody is listening, so flushing at exit would fail too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(f"Error: {error}")
    except Exception:
        say(f"{traceback.format_exc()}This is a bug in snfp. Earlier results are untouched.")
    return 1


def _prepare_process() -> None:
    from flows.cluster import ONE_THREAD

    # The workers take every processor; idle BLAS threads spinning here would slow them.
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit: stop as for Ctrl-C
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a product's name must not crash a legacy console


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="snfp", description="Random-coefficients logit (BLP) demand estimation on scanner data.", epilog=_STATUSES
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    demo = commands.add_parser("demo", help="simulate a yogurt delivery, write its config, and run it")
    demo.add_argument("folder", type=Path, nargs="?", default=Path("snfp-demo"), help="default: snfp-demo")
    demo.set_defaults(handler=_demo)

    check = commands.add_parser("check", help="validate a config and a sample of its data, in seconds")
    check.set_defaults(handler=_check)

    run = commands.add_parser("run", help="go from the data to estimates, elasticities and a report")
    run.set_defaults(handler=_run)

    report = commands.add_parser("report", help="rebuild the report from stored results")
    report.add_argument("folder", type=Path, help="a run folder, which holds results.json")
    report.set_defaults(handler=_report)

    schedule = commands.add_parser("schedule", help="run a config on a schedule, through Prefect")
    schedule.add_argument("--cron", required=True, help='when to run: "0 6 * * 1" is Mondays at 6:00')
    schedule.add_argument("--timezone", default="UTC", help="of the schedule, such as America/Chicago (default: UTC)")
    schedule.add_argument("--port", type=_port, help="of the local Prefect server (default: 4200, if free)")
    schedule.set_defaults(handler=_schedule)

    for command in (check, run, schedule):
        command.add_argument("config", type=Path, help="a TOML config file")
    for command in (demo, run):
        command.add_argument("--direct", action="store_true", help="run the same stages without Prefect")
    for command in (demo, run, schedule):
        where = command.add_mutually_exclusive_group()
        where.add_argument("--workers", type=_count, metavar="N", help="local processes (default: as many as fit)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="of an existing Dask cluster with shared storage")
    register(commands)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: object, **more: object) -> None:
        from flows.version import code_version, installed

        print(f"snfp {installed('snfp')} (source {code_version()})")
        parser.exit()


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not allowed. Use a whole number, 1 or more.")
    return int(text)


def _port(text: str) -> int:
    if _count(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is not allowed. Use a port up to 65535.")
    return int(text)


def _demo(args: argparse.Namespace) -> None:
    from flows.commands import demo

    demo(args.folder, args.direct, args.workers, args.scheduler)


def _check(args: argparse.Namespace) -> None:
    from flows.check import check

    check(args.config)


def _run(args: argparse.Namespace) -> None:
    from flows.commands import run

    run(args.config, args.direct, args.workers, args.scheduler)


def _report(args: argparse.Namespace) -> None:
    from flows.commands import report

    report(args.folder)


def _schedule(args: argparse.Namespace) -> None:
    from flows.schedule import serve

    serve(args.config, args.cron, args.timezone, args.port, args.workers, args.scheduler)
