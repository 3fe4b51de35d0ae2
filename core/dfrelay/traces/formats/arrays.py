"""NumPy's and MATLAB's files, which hold named arrays."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dfrelay.errors import listed, suggest
from dfrelay.traces.formats.grid import Grid, IsHeader, ShapeError
from dfrelay.traces.values import parse_dbm

Arrays = dict[str, Any]


def loader(mark: bytes, path: Path) -> Callable[[io.BytesIO], Arrays] | None:
    """What loads a file that starts with `mark`, if it is one of these."""
    if mark.startswith(b"\x93NUMPY") or (mark.startswith(b"PK") and ".npz" in path.suffixes):
        return _load_numpy
    # Only MATLAB's oldest format has no mark, and it starts with a small binary number.
    is_matlab = mark.startswith(b"MATLAB ") or (is_matlab_file(path) and 0 in mark[:4])
    return _load_matlab if is_matlab and mark[7:8] in b"57\0" else None


def is_matlab_file(path: Path) -> bool:
    return ".mat" in map(str.lower, path.suffixes)


def read(arrays: Arrays, is_header: IsHeader, variable: str | None) -> Grid:
    """Vectors that are named like columns make a table. Otherwise one array is the grid."""
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    if variable is None:
        for length in sorted({len(array) for array in vectors.values()}, reverse=True):
            columns = {name: array for name, array in vectors.items() if len(array) == length}
            if is_header([*columns]):
                table = map(list, zip(*map(_cells, columns.values()), strict=True))
                grid = Grid(enumerate(table, 1), [*columns], "row")
                return _noting_others(grid, arrays, *columns)
        variable = _only_candidate(arrays)
    elif variable not in arrays:
        raise ShapeError(f"--variable: there is no {variable!r}; {suggest(variable, arrays)}")
    array = arrays[variable]
    if array.dtype.kind == "c":
        raise ShapeError("holds complex numbers; save their squared magnitudes, in dB")
    layers = _layers(array)
    names = [n for n, v in vectors.items() if layers and len(v) == len(layers[0]) and _are_ids(v)]
    if layers and (array.ndim == 3 or len(names) == 1):
        names = names if len(names) == 1 else []
        labels = _cells(vectors[names[0]]) if names else list(map(str, range(len(layers[0]))))
        rows = ([n, *_cells(row)] for each in layers for n, row in zip(labels, each, strict=True))
        grid = Grid(enumerate(rows, 1), ["", *labels], "row", True, not names, variable)
        grid.notes |= dict.fromkeys(f"took the nodes' names from {name!r}" for name in names)
        return _noting_others(grid, arrays, variable, *names)
    if array.ndim not in (1, 2):
        raise ShapeError(
            f"holds an array of {_size(array)}, in which the two axes of the nodes cannot be "
            "told; save a square matrix, or a table with a row for each measurement"
        )
    rows = (_cells(row) for row in array.reshape(len(array), -1))
    return _noting_others(Grid(enumerate(rows, 1), row_noun="row", name=variable), arrays, variable)


def _noting_others(grid: Grid, arrays: Arrays, *used: str) -> Grid:
    if others := [repr(name) for name in arrays if name not in used]:
        grid.notes[f"ignored the variables {listed(others)}"] = None
    return grid


def _only_candidate(arrays: Arrays) -> str:
    square = [name for name, array in arrays.items() if _layers(array)]
    tables = [name for name, array in arrays.items() if array.ndim > 1]
    if len(candidates := square or tables or list(arrays)) == 1:
        return candidates[0]
    if not arrays:
        raise ShapeError("holds no array; if it holds a table, save that as CSV")
    seen = listed(f"{name} ({_size(array)})" for name, array in arrays.items())
    raise ShapeError(f"holds {seen}; choose one with --variable, or name vectors with --column")


def _layers(array: Any) -> list[Any]:
    """The square matrices in it: itself, or one for each time or channel."""
    match array.shape:
        case (a, b) if a == b > 1:
            return [array]
        case (a, b, c) if a == b != c:
            return list(np.moveaxis(array, 2, 0))
        case (a, b, c) if a != b == c:
            return list(array)
    return []


def _load_numpy(data: io.BytesIO) -> Arrays:
    try:
        loaded = np.load(data, allow_pickle=False)  # Unpickling would run the file's code.
        return dict(_named("", loaded if isinstance(loaded, np.ndarray) else dict(loaded)))
    except Exception as error:  # Each layer of the format has errors of its own.
        if "allow_pickle" in str(error):
            raise ShapeError("holds Python objects; save an array of numbers instead") from None
        raise ShapeError(f"is damaged or cut short ({error}); copy it again") from None


def _load_matlab(data: io.BytesIO) -> Arrays:
    try:
        from scipy.io import loadmat
    except ImportError:
        raise ShapeError("is a MATLAB file, which needs SciPy; install that") from None
    try:
        loaded = loadmat(data, simplify_cells=True)
    except NotImplementedError:
        raise ShapeError("is in MATLAB's format 7.3; save it again with -v7") from None
    except Exception as error:
        raise ShapeError(f"is damaged or cut short ({error}); copy it again") from None
    # SciPy files what it cannot decode, such as MATLAB's tables, under "None".
    return dict(_named("", {k: v for k, v in loaded.items() if k[:2] != "__" and k != "None"}))


def _named(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a structure become arrays of their own, such as `survey.rssi`."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {key: [each.get(key) for each in value] for key in value[0]}
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _named(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list):
        yield name, np.fromiter(value, object)
    elif (array := value.toarray() if hasattr(value, "toarray") else np.asarray(value)).size:
        yield name, array.squeeze() if array.ndim > 2 else array


def _cells(vector: Any) -> list[str]:
    return [
        (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
        for cell in vector
    ]


def _are_ids(vector: Any) -> bool:
    """JSON's numbers arrive as text too, but levels and fractions do not name nodes."""
    if vector.dtype.kind not in "OSU":
        return False
    cells = _cells(vector)
    numbers = [number for cell in cells if (number := parse_dbm(cell)) is not None]
    return len(set(cells)) == len(cells) and all(n >= 0 and n.is_integer() for n in numbers)


def _size(array: Any) -> str:
    return "×".join(map(str, array.shape)) or "1"
