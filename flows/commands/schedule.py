"""`snfp schedule`: serve the flow through Prefect until interrupted."""

import hashlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from snfp.flows.config.loading import load_config, require_separate_folders
from snfp.flows.scheduling.prefect_server import prefect_api, set_defaults
from snfp_core.errors import InputError

if TYPE_CHECKING:
    from prefect.schedules import Schedule


def serve(path: Path, cron: str, timezone: str, port: int | None, workers: int | None, scheduler: str | None) -> None:
    config = load_config(path)
    require_separate_folders(config)
    set_defaults()
    schedule = _schedule(cron, timezone)
    from snfp.flows.scheduling.prefect_flow import scheduled_flow
    from snfp.flows.scheduling.serving import serve_flow

    # Two projects may each have a config.toml, and must not take each other's runs.
    stem = "".join(letter if letter.isalnum() else "-" for letter in config.path.stem)
    name = f"{stem}-{hashlib.sha256(bytes(config.path)).hexdigest()[:6]}"
    with prefect_api(lasting=True, port=port) as server:
        print(f"Serving {config.path.name} as snfp/{name} on the schedule {cron!r} ({timezone}). Ctrl-C stops it.")
        if server.password_file:
            # Only a terminal gets the password itself: anything else may be a log.
            shown = f"{server.password_file.read_text().strip()}, also " if sys.stdout.isatty() else ""
            print(f"Password: {shown}in {server.password_file}")
        print(f"Prefect UI: {server.ui}", flush=True)
        serve_flow(scheduled_flow(config.path, workers, scheduler, server.local), name, schedule)


def _schedule(cron: str, timezone: str) -> "Schedule":
    from zoneinfo import available_timezones

    from prefect.schedules import Cron

    if timezone != "UTC" and timezone not in available_timezones():
        raise InputError(f"--timezone {timezone}: there is no such time zone. Use a name such as America/Chicago.")
    try:
        return Cron(cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"--cron {cron!r}: this is not a cron expression. Give minute, hour, day, month and weekday in quotes: "
            '"0 6 * * 1" is Mondays at 6:00.'
        ) from None
