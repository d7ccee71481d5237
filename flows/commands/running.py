"""`snfp run`, `snfp demo` and `snfp report`."""

from pathlib import Path

from snfp import reports
from snfp.flows.config.loading import load_config
from snfp.flows.run.engine import Direct
from snfp.flows.run.folder import REPORT
from snfp.flows.run.pipeline import Run, open_run
from snfp.flows.run.printout import NOTHING_NEW, summary
from snfp.flows.run.publishing import Results, rebuild_report
from snfp.flows.scheduling.prefect_server import prefect_api
from snfp.flows.terminal import progress, say


def run(
    path: Path, direct: bool, workers: int | None, scheduler: str | None, truth: dict[str, float] | None = None
) -> None:
    config = load_config(path)
    with open_run(config, workers, scheduler) as held:
        if results := held.unchanged():
            print(NOTHING_NEW)
        else:
            results = execute(held, direct)
    print(summary(results, config.main.output, truth))


def demo(folder: Path, direct: bool, workers: int | None, scheduler: str | None) -> None:
    from snfp.data_prep.demo import write_demo

    say(f"Simulating a yogurt delivery in {folder}")
    with progress("simulating"):
        written = write_demo(folder)
    run(written.config, direct, workers, scheduler, written.truth)
    print(f"Config:        {written.config.absolute()} (copy it for your own data)")


def report(folder: Path, shareable: Path | None = None) -> None:
    with progress("report"):
        if shareable:
            reports.build_report(folder, shareable, shareable=True)
        else:
            rebuild_report(folder)
    print(f"Report: {((shareable or folder) / REPORT).absolute()}")
    if shareable:
        print("It still names products, firms, and your columns, scenarios and variants. Read it before you send it.")


def execute(held: Run, direct: bool) -> Results:
    if direct:
        return held.execute(Direct())
    with prefect_api(meanwhile=held.kernel.load) as server:
        from snfp.flows.scheduling.prefect_flow import PrefectEngine, run_as_flow

        return run_as_flow(held.config.path, held.execute, PrefectEngine(local=server.local))
