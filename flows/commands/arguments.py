"""The `snfp` command's arguments."""

import argparse
from pathlib import Path
from typing import Any

_STATUSES = (
    "Exit status: 0 success, warnings included; 2 bad config or input; 3 no converged estimate; 1 anything else."
)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="snfp", description="Random-coefficients logit (BLP) demand estimation on scanner data.", epilog=_STATUSES
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)

    demo = commands.add_parser("demo", help="simulate a yogurt delivery, write its config, and run it")
    demo.add_argument("folder", type=Path, nargs="?", default=Path("snfp-demo"), help="default: snfp-demo")

    check = commands.add_parser("check", help="validate a config and a sample of its data, in seconds")

    run = commands.add_parser("run", help="go from the data to estimates, elasticities and a report")

    report = commands.add_parser("report", help="rebuild the report from stored results")
    report.add_argument("folder", type=Path, help="a run folder, which holds results.json")
    report.add_argument(
        "--shareable", type=Path, metavar="FOLDER", help="write a copy to pass on there: no rows, store ids or paths"
    )

    schedule = commands.add_parser("schedule", help="run a config on a schedule, through Prefect")
    schedule.add_argument("--cron", required=True, help='when to run: "0 6 * * 1" is Mondays at 6:00')
    schedule.add_argument("--timezone", default="UTC", help="of the schedule, such as America/Chicago (default: UTC)")
    schedule.add_argument("--port", type=_port, help="of the local Prefect server (default: 4200, if free)")

    for command in (check, run, schedule):
        command.add_argument("config", type=Path, help="a TOML config file")
    for command in (demo, run):
        command.add_argument("--direct", action="store_true", help="run the same stages without Prefect")
    for command in (demo, run, schedule):
        _add_cluster(command)
    _add_studies(commands)
    return parser


def _add_studies(commands: Any) -> None:
    simulate = commands.add_parser("simulate", help="write one of the paper's designs as data, with a config")
    simulate.add_argument("folder", type=Path, nargs="?", default=Path("snfp-simulation"), help="a new or empty folder")
    study = commands.add_parser("montecarlo", help="tabulate bias, RMSE and coverage on one of the paper's designs")
    for parser in (simulate, study):
        parser.add_argument("--design", choices=("baseline", "small-sample"), default="baseline")
        parser.add_argument("--markets", type=_count, default=2000, help="T (default: %(default)s)")
        parser.add_argument("--seed", type=int, default=0)
        _add_cluster(parser)
    study.add_argument("--replications", type=_count, default=100, help="default: %(default)s")
    estimators = ("single_pass", "refined", "nfp")
    study.add_argument("--estimators", nargs="+", choices=(*estimators, "optimal"), default=estimators)
    study.add_argument(
        "--integration", choices=("auto", "quadrature", "fresh", "shared", "sobol", "halton"), default="auto"
    )
    study.add_argument("--nodes", type=_count)
    study.add_argument("--weighting", choices=("two_step", "2sls"), default="two_step")
    study.add_argument("--pilot-markets", type=_count, default=1000)
    study.add_argument("--pilot-weighting", choices=("2sls", "identity"), default="2sls")
    study.add_argument("--epochs", type=_count, default=1)
    study.add_argument("--batch", type=_count, default=1)
    study.add_argument("--gamma-0", type=float, default=1.0)
    study.add_argument("--a", type=float, default=2 / 3)
    study.add_argument(
        "--output", type=Path, metavar="FILE", help="also write the tables and every replication as JSON"
    )


def _add_cluster(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_count, metavar="N", help="local processes (default: as many as fit)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="of an existing Dask cluster with shared storage")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: object, **more: object) -> None:
        from snfp.flows.version import code_version, installed

        print(f"snfp {installed('snfp')} (source {code_version()})")
        parser.exit()


def _count(text: str) -> int:
    digits = text.replace(",", "").replace("_", "")
    if not digits.isdecimal() or int(digits) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not allowed. Use a whole number, 1 or more.")
    return int(digits)


def _port(text: str) -> int:
    if (port := _count(text)) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is not allowed. Use a port up to 65535.")
    return port
