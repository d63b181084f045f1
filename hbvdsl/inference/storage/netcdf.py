"""A fit's groups of arrays, and posterior.nc.

Importing xarray takes as long as fitting a small model, so that waits until a dataset is asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# The names of an array's dimensions, and the array.
Variable = tuple[tuple[str, ...], Any]


@dataclass(frozen=True)
class Group:
    """The makings of an xarray dataset. Each coordinate has one dimension."""

    variables: Mapping[str, Variable]
    coordinates: Mapping[str, Variable]

    def write(self, stored: Any) -> None:
        """Into a group of h5netcdf's, with the attributes by which xarray knows coordinates and booleans."""
        import h5py

        for name, (dimensions, values) in {**self.coordinates, **self.variables}.items():
            array = np.asarray(values)
            for dimension, size in zip(dimensions, array.shape, strict=True):
                if dimension not in stored.dimensions:
                    stored.dimensions[dimension] = size
            kind = {"U": h5py.string_dtype(), "b": np.dtype("i1")}.get(array.dtype.kind, array.dtype)
            variable = stored.create_variable(name, dimensions, kind, array.astype(kind, copy=False))
            if array.dtype == bool:
                variable.attrs["dtype"] = "bool"
            labels = [
                key for key, ((along,), _) in self.coordinates.items() if key != along and along in dimensions
            ]
            if labels and name in self.variables:
                variable.attrs["coordinates"] = " ".join(labels)


class Groups(Mapping[str, "xr.Dataset"]):
    """xarray datasets by name, each made when it is first read."""

    def __init__(self, groups: Mapping[str, Group | xr.Dataset]) -> None:
        self._groups = dict(groups)

    def __getitem__(self, name: str) -> xr.Dataset:
        import xarray as xr

        if isinstance(group := self._groups[name], Group):
            group = self._groups[name] = xr.Dataset(group.variables, group.coordinates)
        return group

    def __contains__(self, name: object) -> bool:
        return name in self._groups

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return repr(dict(self))

    def array(self, name: str, variable: str) -> np.ndarray:
        group = self._groups[name]
        return group.variables[variable][1] if isinstance(group, Group) else group[variable].values

    def write(self, path: Path) -> None:
        import h5netcdf

        with h5netcdf.File(path, "w") as file:
            for name, group in self._groups.items():
                if isinstance(group, Group):
                    group.write(file.create_group(name))
        for name, group in self._groups.items():
            if not isinstance(group, Group):
                group.to_netcdf(path, "a", group=name, engine="h5netcdf")
