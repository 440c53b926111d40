"""A script that saves the point data of a VTK file as NumPy arrays: SOURCE TARGET legacy|xml MOST_POINTS.

It runs in a process of its own, since VTK's readers crash on some files that are cut short. They only log
other faults, and return arrays that are partly filled.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

_DATASETS = ("ImageData", "RectilinearGrid", "StructuredGrid", "UnstructuredGrid", "PolyData")
_HIDDEN_POINT = 2


def convert(source: str, target: str, form: str, most_points: int) -> None:
    """Saves the points' `count` and, within the limit, `points`, `names`, an array each, and `others`."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = _legacy_reader() if form == "legacy" else _xml_reader(source)
    reader.SetFileName(source)
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    if grid is None or not (count := grid.GetNumberOfPoints()):
        sys.exit("it holds no points")
    if count > most_points:
        np.savez(target, count=count)
        return
    at_points, on_cells = _arrays(grid.GetPointData()), _arrays(grid.GetCellData())
    arrays = {name: vtk_to_numpy(array) for name, array in at_points.items() if array.IsNumeric()}
    # ParaView writes zeros, and these masks, where it has resampled outside the mesh.
    hidden = np.zeros(count, bool)
    hidden |= arrays.pop("vtkValidPointMask", 1) == 0
    hidden |= arrays.pop("vtkGhostType", 0) & _HIDDEN_POINT > 0
    if hidden.any():
        arrays = {name: np.where(hidden, np.nan, values.T).T for name, values in arrays.items()}
    others = [name for name, array in at_points.items() if not array.IsNumeric()]
    others += [f"{name} (on cells, not points)" for name in on_cells if name != "vtkGhostType"]
    points = vtk_to_numpy(grid.GetPoints().GetData())
    np.savez(target, *arrays.values(), count=count, points=points, names=list(arrays), others=others)


def _arrays(data: Any) -> dict[str, Any]:
    arrays = map(data.GetAbstractArray, range(data.GetNumberOfArrays()))
    return {str(array.GetName() or ""): array for array in arrays}


def _legacy_reader() -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    # Otherwise only the first array of each kind is read.
    for kind in ("Scalars", "Vectors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def _xml_reader(source: str) -> Any:
    from vtkmodules import vtkIOXML

    tester = vtkIOXML.vtkXMLFileReadTester()
    tester.SetFileName(source)
    if not tester.TestReadFile() or tester.GetFileDataType() not in _DATASETS:
        sys.exit("it holds no single grid")
    return getattr(vtkIOXML, f"vtkXML{tester.GetFileDataType()}Reader")()


if __name__ == "__main__":
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    # On Windows, VTK would otherwise open a window for its complaints.
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        convert(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
    finally:
        # A complaint starts with a place in VTK's source, and then an object's address.
        if complaint := [line for line in log.GetOutput().splitlines() if line][1:2]:
            sys.exit(complaint[0].rpartition("): ")[2])
