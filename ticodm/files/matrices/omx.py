"""Open Matrix (OMX) files: HDF5 with matrices under /data, and zone ids under /lookup."""

from typing import IO, Any

import h5py
import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.encodings import decode_text
from ticodm.files.ids import id_text
from ticodm.files.matrices.matrix import Matrix
from ticodm.files.tabular import headings
from ticodm.files.tabular.matrix_headings import chosen_rows


def read_omx(stream: IO[bytes], source: str, choice: Choice) -> Matrix:
    try:
        with h5py.File(stream, "r") as file:
            matrices = _datasets(file, "data", 2)
            name = _matrix_name(matrices, source, choice)
            values = matrices[name][()].astype(float)
            for key in ("NA", "na"):  # the format's own mark for a missing value
                if isinstance(mark := np.ravel(matrices[name].attrs.get(key, ""))[0], np.number):
                    values[values == mark] = np.nan
            lookups = _datasets(file, "lookup", 1)
            (first, origins), (second, destinations) = (
                _ids(lookups, axis, values.shape, source, choice) for axis in (0, 1)
            )
    except OSError as error:
        raise InputError(
            f"{source} cannot be read as OMX ({error}). Write it again, with zlib compression."
        ) from error
    ids = " and ".join(dict.fromkeys([first, second]))
    note, others = f'the OMX matrix "{name}", zone ids from {ids}', matrices.keys() - {name}
    return Matrix((note,), values, origins, destinations, others=tuple(sorted(others)))


def _datasets(file: h5py.File, name: str, dimensions: int) -> dict[str, Any]:
    group = file.get(name)
    if not isinstance(group, h5py.Group):
        return {}
    found = {key: group.get(key) for key in group}
    return {
        key: data
        for key, data in found.items()
        if isinstance(data, h5py.Dataset) and data.ndim == dimensions
    }


def _named(name: str, among: dict[str, Any], what: str, source: str) -> str:
    found = [key for key in among if key == name]
    found = found or [key for key in among if key.casefold() == name.casefold()]
    if len(found) != 1:
        have = list_some(among, 12) or "none"
        raise InputError(f"{source} has no {what} {name!r}. Choose from: {have}.")
    return found[0]


def _matrix_name(matrices: dict[str, Any], source: str, choice: Choice) -> str:
    if not matrices:
        raise InputError(f"{source} is HDF5, but has no OMX matrix under /data. Give an OMX file.")
    if choice.value is not None:
        return _named(choice.value, matrices, "matrix", source)
    if len(matrices) > 1:
        raise InputError(
            f"{source} holds {len(matrices):,} matrices: {list_some(matrices, 12)}. "
            f"Name one with {choice.option()}."
        )
    return next(iter(matrices))


def _ids(
    lookups: dict[str, Any], axis: int, shape: tuple[int, ...], source: str, choice: Choice
) -> tuple[str, list[str]]:
    """Where the ids of the rows or the columns come from, and the ids."""
    end, size = ("origin", "destination")[axis], shape[axis]
    named = (None if chosen_rows(choice) else getattr(choice, end)) or choice.zone
    if named is not None:
        lookups = {(key := _named(named, lookups, "lookup", source)): lookups[key]}
    elif not lookups:  # as ActivitySim numbers them
        return "1 upwards, as it has no lookup", [str(k + 1) for k in range(size)]
    fitting = {
        name: _texts(data, source)
        for name, data in lookups.items()
        if len(data) == size and np.ravel(data.attrs.get("DIM", axis))[0] == axis
    }
    fitting = {name: ids for name, ids in fitting.items() if len(set(ids) - {""}) == size}
    own = {name: ids for name, ids in fitting.items() if headings.end_of(name) == end}
    fitting = own or fitting
    if len({tuple(ids) for ids in fitting.values()}) == 1:
        name = next(iter(fitting))
        return f'the lookup "{name}"', fitting[name]
    if fitting:
        raise InputError(
            f"{source} has several lookups that could be the zone ids: {list_some(fitting, 12)}. "
            f"Name one with {choice.option('zone')}."
        )
    raise InputError(
        f"{source}: no lookup among {list_some(lookups)} has a different id for each of the "
        f"{size:,} {end}s. Add one."
    )


def _texts(data: Any, source: str) -> list[str]:
    return [
        id_text(decode_text(value, source)[0] if isinstance(value, bytes) else value)
        for value in data[()].tolist()
    ]
