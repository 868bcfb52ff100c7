"""Column batches: one Python object for thousands of events, which is what makes Bytewax fast."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from operators.model.arrays import Flags


@dataclass(frozen=True)
class Columns:
    """Base of dataclasses whose fields are all arrays with one row an event."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        """Select rows by slice, mask or position."""
        if isinstance(rows, slice):
            return type(self)(*[column[rows] for column in vars(self).values()])
        if rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        # `take` is several times faster than indexing on two-dimensional columns.
        return type(self)(*[column.take(rows, axis=0) for column in vars(self).values()])

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        """Join one or more batches end to end."""
        filled = [batch for batch in batches if len(batch)] or batches[:1]
        if len(filled) == 1:
            return filled[0]
        columns = zip(*(vars(batch).values() for batch in filled), strict=True)
        return cls(*map(np.concatenate, columns))


Batch = TypeVar("Batch", bound=Columns)


def divide(
    batches: Iterable[Batch], choose: Callable[[Batch], Flags]
) -> tuple[list[Batch], list[Batch]]:
    """Return the chosen rows and the others. A batch that goes one way whole is not copied."""
    chosen, others = [], []
    for batch in batches:
        is_chosen = choose(batch)
        if is_chosen.all():
            chosen.append(batch)
        elif is_chosen.any():
            chosen.append(batch[is_chosen])
            others.append(batch[~is_chosen])
        else:
            others.append(batch)
    return chosen, others
