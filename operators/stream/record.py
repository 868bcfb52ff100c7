"""The rows of tables, declared as annotated classes."""

import functools
from typing import Annotated, Any, Protocol, SupportsIndex, TypeVar, cast, get_type_hints

import numpy as np

from operators.model.arrays import Records

NONE = -1  # in place of a row number

# A plain `int` or `float` has 64 bits.
Int32 = Annotated[int, np.int32]
Int16 = Annotated[int, np.int16]
Int8 = Annotated[int, np.int8]
Float32 = Annotated[float, np.float32]
Row = Int32


class Record:
    """Declares a structured dtype. Each annotated attribute is a field, with its initial value.

    These classes have no instances. Compiled code reads the fields of an array's element as
    attributes, and mypy checks those against the class.

    A row's fields lie side by side, so a look-up in a large table costs one CPU cache miss, and not
    one per field. The fields' names are part of the stored format.
    """

    @classmethod
    def array(cls, length: int, **fields: Any) -> Records:
        """Return `length` new records, with some fields set."""
        blank = cls._blank()
        filled = np.empty(length, blank.dtype)
        filled.view(np.uint8).reshape(length, blank.itemsize)[:] = blank.view(np.uint8)
        for name, values in fields.items():
            filled[name] = values
        return filled

    @classmethod
    def converted(cls, old: Records, **fields: Any) -> Records:
        """Return records of this class, with those fields of `old` that it has too."""
        shared = {*(old.dtype.names or ())} & {*get_type_hints(cls)}
        return cls.array(len(old), **{name: old[name] for name in shared} | fields)

    @classmethod
    @functools.cache
    def _blank(cls) -> Records:
        hints = get_type_hints(cls, include_extras=True).items()
        types = [(name, np.dtype(getattr(hint, "__metadata__", [hint])[0])) for name, hint in hints]
        types.sort(key=lambda field: -field[1].itemsize)  # so that there are no gaps
        blank = np.zeros(1, np.dtype(types, align=True))
        for name, _ in types:
            blank[name] = getattr(cls, name)
        return blank


class Keyed(Record):
    """A row of a `Table`."""

    key: int = 0


class Named(Keyed):
    """A row of a `NamedTable`."""

    name: int = 0  # where its id is in the table's text


R_co = TypeVar("R_co", bound=Record, covariant=True)


class Rows(Protocol[R_co]):
    """An array of records, as compiled code uses it: a row at a time."""

    def __len__(self) -> int: ...

    def __getitem__(self, row: SupportsIndex) -> R_co: ...

    def __setitem__(self, row: SupportsIndex, record: Record) -> None: ...


def columns(rows: Rows[Record]) -> Records:
    """Return the same array, typed as NumPy uses it: a field at a time."""
    return cast(Records, rows)
