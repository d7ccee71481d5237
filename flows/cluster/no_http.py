"""A Dask preload that closes the web port of a scheduler or worker. The manual's SLURM script names this module.

Dask always opens that port, even without a dashboard, and never asks for a certificate there.
"""

from typing import Any


def dask_setup(server: Any) -> None:
    server.http_server.stop()
