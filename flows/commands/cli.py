"""The `snfp` command. Each command imports what it needs, so that `snfp --help` is instant."""

import argparse
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from snfp.flows.commands.arguments import make_parser
from snfp.flows.terminal import say
from snfp_core.errors import SnfpError


def main(arguments: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(arguments)
    prepare_process()
    try:
        # A schedule runs in an event loop, which has its own way with signals.
        with nullcontext() if args.command == "schedule" else _interrupts_kept():
            _dispatch(args)
        return 0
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


@contextmanager
def _interrupts_kept() -> Iterator[None]:
    """A library that Ctrl-C catches in an import, or holding a lock, may raise something else on its way out."""
    interrupted = False

    def note(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    watched = [number for number in numbers if signal.getsignal(number) is signal.default_int_handler]
    for number in watched:
        signal.signal(number, note)
    try:
        yield
    except Exception:
        if interrupted:
            raise KeyboardInterrupt from None
        raise
    finally:
        for number in watched:
            signal.signal(number, signal.default_int_handler)


def prepare_process() -> None:
    """Only for a process that is ours alone."""
    from snfp.flows.cluster.dask_runner import ONE_THREAD

    # The workers take every processor; idle BLAS threads spinning here would slow them.
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit: stop as for Ctrl-C
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a product's name must not crash a legacy console


def _dispatch(args: argparse.Namespace) -> None:
    match args.command:
        case "run":
            from snfp.flows.commands.running import run

            run(args.config, args.direct, args.workers, args.scheduler)
        case "demo":
            from snfp.flows.commands.running import demo

            demo(args.folder, args.direct, args.workers, args.scheduler)
        case "report":
            from snfp.flows.commands.running import report

            report(args.folder, args.shareable)
        case "check":
            from snfp.flows.commands.check import check

            check(args.config)
        case "schedule":
            from snfp.flows.commands.schedule import serve

            serve(args.config, args.cron, args.timezone, args.port, args.workers, args.scheduler)
        case "simulate":
            from snfp.flows.commands.simulations import simulate

            simulate(args)
        case "montecarlo":
            from snfp.flows.commands.simulations import montecarlo

            montecarlo(args)
