from contextlib import nullcontext

import pytest

from snfp.flows.commands.cli import main
from snfp.flows.run import pipeline
from snfp_core.runner import Serial
from tests.flows.support import write_project


@pytest.fixture
def run_here(monkeypatch, capsys):
    """The command in this process and without a cluster, which saves seconds. Returns what it printed."""
    monkeypatch.setattr(pipeline, "open_runner", lambda *arguments: nullcontext(Serial()))
    monkeypatch.setattr("snfp.flows.commands.cli.prepare_process", lambda: None)

    def run(*arguments, status=0):
        code = main([*map(str, arguments), *(["--direct"] if arguments[0] in ("run", "demo") else [])])
        captured = capsys.readouterr()
        output = captured.err + captured.out
        assert code == status, output
        assert "Traceback" not in output, output
        return output

    return run


@pytest.fixture
def config(tmp_path):
    return write_project(tmp_path)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the figures is most of a small run's time."""
    monkeypatch.setattr("snfp.reports.build_report", lambda run, out, **_: (out / "report.html").write_text("report"))
