"""Export the results of a run for ParaView."""

from pathlib import Path
from xml.etree import ElementTree

from valleyflow.postproc.store import layout
from valleyflow.postproc.store.geometry import path_polylines, wedge_grid
from valleyflow.postproc.store.snapshots import HeadsReader
from valleyflow.postproc.store.spreadsheet import read_result_table


def write_paraview(results: Path, out: Path, date: str | None) -> None:
    """Write a file of wedges for each period, or only for the one that holds `date`.

    heads.pvd indexes the files by days since the start. Any pathlines go to pathlines.vtp.
    """
    heads = HeadsReader(results / layout.HEADS)
    index = ElementTree.Element("VTKFile", type="Collection")
    collection = ElementTree.SubElement(index, "Collection")
    for snapshot in heads if date is None else [heads.snapshot(date)]:
        file = f"heads_{snapshot.period + 1:04}.vtu"
        wedge_grid(snapshot).save(out / file)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(snapshot.days), file=file)
    ElementTree.ElementTree(index).write(out / "heads.pvd", xml_declaration=True)
    if (results / "pathlines.csv").exists():
        path_polylines(read_result_table(results / "pathlines.csv")).save(out / "pathlines.vtp")
