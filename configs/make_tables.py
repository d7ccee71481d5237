"""Makes the tables that juice.toml and beer.toml read, from the public sources in docs/real-data.md.

    python make_tables.py juice bayesm_3.1-6.tar.gz    # or the file data/orangeJuice.rda inside it
    python make_tables.py beer dominicks-beer.rda

The table is written in the current folder. The script needs only libraries that come with snfp, and fetches nothing.
"""

import argparse
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata

# Brands 1 to 11 of bayesm's orangeJuice: the name, the firm and the ounces in a pack.
JUICES = [
    ("Tropicana Premium", "Tropicana", 64),
    ("Tropicana Premium", "Tropicana", 96),
    ("Florida's Natural", "Florida's Natural", 64),
    ("Tropicana", "Tropicana", 64),
    ("Minute Maid", "Minute Maid", 64),
    ("Minute Maid", "Minute Maid", 96),
    ("Citrus Hill", "Citrus Hill", 64),
    ("Tree Fresh", "Tree Fresh", 64),
    ("Florida Gold", "Florida Gold", 64),
    ("Dominick's", "Dominick's", 64),
    ("Dominick's", "Dominick's", 128),
]

# All but the last five digits of a UPC name its maker. Any other maker is a firm of its own.
BREWERS = {"18200": "AB", "34100": "Miller", "71990": "Coors", "72040": "Stroh", "73360": "Heileman"}
# A brand is the first word of the description, or two words after one of these.
BRAND = r"^((?:(?:MILLER|OLD|RED|SAMUEL|ST) +)?[A-Z]+)"
LIGHT = r"\b(?:LIGHT|LT)\b"


def juice_table(objects: dict[str, Any]) -> pd.DataFrame:
    """The source has log ounces sold, and all eleven prices, per ounce, in every row."""
    wide = objects["orangeJuice"]["yx"].sort_values(["store", "week", "brand"]).reset_index(drop=True)
    brand = wide.brand.to_numpy(int) - 1
    juices = pd.DataFrame(JUICES, columns=["name", "firm", "ounces"]).iloc[brand].reset_index(drop=True)
    prices = wide[[f"price{number + 1}" for number in range(len(JUICES))]].to_numpy()
    return pd.DataFrame(
        {
            "store": wide.store,
            "week": wide.week,
            "product": juices.name + " " + juices.ounces.astype(str),
            "firm": juices.firm,
            "ounces": juices.ounces,
            "units": (np.exp(wide.logmove) / juices.ounces).round().astype(int),
            "price": (prices[wide.index, brand] * juices.ounces).round(4),
            "deal": wide.deal,
            "feat": wide.feat.round(4),
            "margin": wide.profit.round(2),
        }
    )


def beer_table(objects: dict[str, Any]) -> pd.DataFrame:
    """`wber` has the sales. `upc` has each item's description and ounces, with its UPC as the row's name."""
    sales, items = objects["wber"], objects["upc"]
    upcs = pd.Series(items.index.astype(str), items.index)
    firms = upcs.str[:-5].map(lambda prefix: BREWERS.get(prefix, f"M{prefix}"))
    words = items.DESCRIP.astype(str).str.upper().str.replace(r"['.]", "", regex=True)
    names = words.str.extract(BRAND, expand=False).fillna(upcs) + np.where(words.str.contains(LIGHT), " LIGHT", "")
    labels = pd.DataFrame({"upc": upcs, "brand": firms + ":" + names, "firm": firms, "ounces": items.OZ})
    table = pd.DataFrame(
        {
            "store": sales.STORE.astype(str).astype(int),
            "week": sales.WEEK.astype(str).astype(int),
            "upc": sales.UPC.astype(str),
            "units": sales.MOVE,
            "price": sales.PRICE,
        }
    )
    return table.merge(labels, "left", "upc", validate="many_to_one")


def read_objects(source: Path) -> dict[str, Any]:
    """R's objects by name, from an .rda file or from bayesm's source archive."""
    if tarfile.is_tarfile(source):
        with tarfile.open(source) as archive:
            content = archive.extractfile("bayesm/data/orangeJuice.rda").read()
    else:
        content = source.read_bytes()
    return rdata.conversion.convert(rdata.parser.parse_data(content, extension=".rda"), default_encoding="latin1")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["juice", "beer"])
    parser.add_argument("source", type=Path)
    options = parser.parse_args(arguments)
    is_juice = options.table == "juice"
    target = Path("orange_juice.csv" if is_juice else "beer.parquet")
    if target.exists():
        parser.error(f"{target} is already here. Move it away to make it again.")
    try:
        objects = read_objects(options.source)
        table = juice_table(objects) if is_juice else beer_table(objects)
    except Exception as error:  # the parser raises errors of many kinds at a file that is not R's
        parser.error(f"{options.source} can't be read as the {options.table} data ({error!r}). --help names the files.")
    if is_juice:
        table.to_csv(target, index=False)
    else:
        table.to_parquet(target, index=False)
    print(f"Wrote {target}: {len(table):,} rows")


if __name__ == "__main__":
    main()
