"""The keyword `conduct`, whose weights may be a frame or a file, and whose ownership follows the order of the rows."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from snfp_core.data.frames import as_text, to_pandas
from snfp_core.errors import InputError
from snfp_core.model.profit_weights import PLACE, REQUIRED, ProfitWeights, as_texts
from snfp_core.settings import LISTING


def with_weights_read(conduct: Any) -> Any:
    """The table by column and as text, which is how a result stores it."""
    if not isinstance(conduct, Mapping) or (given := conduct.get("weights")) is None:
        return conduct
    if isinstance(given, str | os.PathLike):
        given = _read(Path(given).expanduser())
    elif isinstance(given, Mapping | list):
        try:
            given = pd.DataFrame(given)
        except ValueError:
            raise InputError(f"{PLACE}: this is not a table. Pass a frame with firm, other and weight.") from None
    columns = {}
    for name, values in to_pandas(given, PLACE).items():
        folded = as_text(name).strip().lower()
        columns[folded if folded in REQUIRED else as_text(name)] = as_texts(values).tolist()
    ProfitWeights.of(columns)
    return {**conduct, "weights": columns}


def _read(path: Path) -> pd.DataFrame:
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path)
        options = {"dtype": str, "keep_default_na": False, "encoding": "utf-8-sig", "skipinitialspace": True}
        return pd.read_csv(path, sep=None, engine="python", **options)
    except (OSError, ValueError, csv.Error) as error:
        why = getattr(error, "strerror", None) or "it is not a plain CSV or Parquet file"
        raise InputError(f"{PLACE}: {path}: {why}. Read the table yourself, and pass the frame.") from None


def with_listing(frame: pd.DataFrame) -> pd.DataFrame:
    markets = frame.groupby("_key")["_key"]
    return frame.assign(**dict(zip(LISTING, (markets.cumcount(), markets.transform("size")), strict=True)))
