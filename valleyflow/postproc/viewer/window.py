"""The child process that shows the scene in a window, or draws a picture or an animation of it."""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from valleyflow.postproc.viewer.options import QUANTITIES, ViewOptions
from valleyflow.postproc.viewer.scene import INK, Scene, add_text
from valleyflow.postproc.viewer.solid import CuttingPlane

_MAX_FRAMES = 150
_SLIDER_STYLE = {"color": INK, "style": "modern", "slider_width": 0.02, "tube_width": 0.008}


class Controls:
    """The window's keys, and the sliders along its bottom. A slider acts when it is let go."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        distances = (scene.heads.mesh.nodes - scene.centre[:2]) @ scene.across[:2]
        self._front = distances.min()
        self._width = np.ptp(distances)
        cut = 100 * (scene.cut.point @ scene.across - self._front) / self._width if scene.cut else 0
        factor = scene.options.exaggeration or 1
        sliders = [
            ("Period", self.set_period, (1, len(scene.heads)), scene.snapshot.period + 1),
            ("Top layer", self.set_layer, (1, len(scene.snapshot.head)), scene.options.layer),
            ("Heights x", self.set_exaggeration, (factor / 10, 3 * factor), factor),
            ("Cut away, %", self.set_cut, (0, 99), cut),
        ]
        for slot, (title, action, span, value) in enumerate(sliders):
            if span[1] > span[0]:
                self._add_slider(0.04 + 0.21 * slot, title, action, span, value)
        scene.plotter.add_key_event("c", self.next_quantity)
        scene.plotter.add_key_event("m", lambda: self.toggle("edges"))
        hints = "c colour by, m mesh"
        if (scene.folder / "pathlines.csv").exists():
            scene.plotter.add_key_event("t", lambda: self.toggle("paths"))
            hints += ", t pathlines"
        add_text(scene.plotter, f"Keys: {hints}, q quit.", (0.02, 0.855), 20)
        scene.plotter.camera.parallel_scale *= 1.15  # This makes room for the sliders.

    def set_period(self, number: float) -> None:
        """Show the period with the nearest number, counting from 1."""
        self.scene.snapshot = self.scene.heads[round(number) - 1]
        self._redraw()

    def set_layer(self, number: float) -> None:
        """Take off the layers above the one with the nearest number, counting from 1."""
        self._redraw(layer=round(number))

    def set_exaggeration(self, factor: float) -> None:
        """Set the vertical exaggeration, rounded to two digits."""
        self._redraw(exaggeration=float(f"{factor:.2g}"))

    def set_cut(self, percent: float) -> None:
        """Cut away a percentage of the model's width from the front, or nothing if under 1%."""
        across = self.scene.across
        distance = self._front + percent / 100 * self._width
        self.scene.cut = CuttingPlane(distance * across, across) if percent >= 1 else None
        self._redraw()

    def next_quantity(self) -> None:
        """Colour by the next quantity. A steady run has no drawdown."""
        heads = self.scene.heads
        is_there = {"drawdown": not heads.steady, "subsidence": heads.has_subsidence}
        names = [name for name in QUANTITIES if is_there.get(name, True)]
        current = names.index(self.scene.options.show)
        self._redraw(show=names[(current + 1) % len(names)])

    def toggle(self, option: str) -> None:
        """Turn the option "edges" or "paths" on or off."""
        self._redraw(**{option: not getattr(self.scene.options, option)})

    def _redraw(self, **changes: Any) -> None:
        self.scene.options = replace(self.scene.options, **changes)
        self.scene.draw()
        self.scene.plotter.reset_camera_clipping_range()
        self.scene.plotter.render()

    def _add_slider(
        self, left: float, title: str, action: Callable[[float], None], span: tuple, value: float
    ) -> None:
        place = {"pointa": (left, 0.06), "pointb": (left + 0.17, 0.06), "title_height": 0.022}
        style = _SLIDER_STYLE | {"fmt": "%.0f" if span[0] % 1 == 0 else "%.2g"}
        # Given the action, PyVista would call it now, and so draw the scene again for each slider.
        slider = self.scene.plotter.add_slider_widget(
            lambda _: None, span, value=value, title=title, **place, **style
        )
        slider.AddObserver(
            "EndInteractionEvent", lambda *_: action(slider.GetRepresentation().GetValue())
        )


def animate(scene: Scene, path: str) -> None:
    """Write a GIF of the periods, or of an even spread of them if there are too many."""
    periods = len(scene.heads)
    frames = []
    for period in np.linspace(0, periods - 1, min(periods, _MAX_FRAMES)).round().astype(int):
        scene.snapshot = scene.heads[period]
        scene.draw()
        scene.plotter.render()
        frame = Image.fromarray(scene.plotter.screenshot(return_img=True))
        frame = frame.resize((2 * frame.width // 3, 2 * frame.height // 3))
        frames.append(frame.quantize(method=Image.Quantize.FASTOCTREE))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=200, loop=0)


def main(folder: str, picture: str | None, options: dict[str, Any]) -> None:
    """Do the job that `display.show` passes: open a window, or write a picture or an animation."""
    plotter = pyvista.Plotter(off_screen=picture is not None, title="valleyflow")
    many_periods = picture is None or Path(picture).suffix.lower() == ".gif"
    scene = Scene(Path(folder), ViewOptions(**options), plotter, fixed_colours=many_periods)
    if picture is None:
        Controls(scene)
        plotter.show()
    elif many_periods:
        animate(scene, picture)
    else:
        plotter.show(screenshot=picture)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
