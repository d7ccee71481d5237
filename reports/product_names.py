"""Products by their labels. Sections deal in ids, and a table's ids get their labels on the way to the page."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from snfp.reports.elements import Table

_HEADS = ("Product", "Closest rival")


class Product(str):
    """As text, a product's label, with its id where other products share that label."""

    id: str
    label: str


class ProductNames:
    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels
        self._uses = Counter(labels.values())

    def of(self, product: str) -> str:
        """The id itself, if it has no label."""
        if not (label := self._labels.get(product)) or label == product:
            return product
        named = Product(label if self._uses[label] == 1 else f"{label} ({product})")
        named.id, named.label = product, label
        return named

    def within(self, table: Table) -> Table:
        columns = [index for index, head in enumerate(table.heads) if head in _HEADS]
        if not (columns and self._labels):
            return table
        rows = [
            [self.of(cell) if index in columns and isinstance(cell, str) else cell for index, cell in enumerate(row)]
            for row in table.rows
        ]
        return replace(table, rows=rows)
