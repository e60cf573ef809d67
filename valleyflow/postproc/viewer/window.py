"""The scene in a window with its controls, or as a picture or an animation."""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from valleyflow.postproc.viewer.scene import INK, Scene, write
from valleyflow.postproc.viewer.solid import Cut
from valleyflow.postproc.viewer.view import QUANTITIES, View

_MOST_FRAMES = 150


class Controls:
    """Sliders along the bottom, and keys. A slider acts when it is let go."""

    def __init__(self, scene: Scene) -> None:
        self.scene, plotter = scene, scene.plotter
        reach = (scene.block.mesh.nodes - scene.centre[:2]) @ scene.across[:2]
        self._front, self._width = reach.min(), np.ptp(reach)
        cut = 100 * (scene.cut.point @ scene.across - self._front) / self._width if scene.cut else 0
        heights = scene.view.exaggeration or 1
        sliders = [
            ("Period", self.set_period, (1, len(scene.blocks)), scene.block.period + 1),
            ("Top layer", self.set_layer, (1, len(scene.block.head)), scene.view.layer),
            ("Heights x", self.set_heights, (heights / 10, 3 * heights), heights),
            ("Cut away, %", self.set_cut, (0, 99), cut),
        ]
        for place, (title, action, span, value) in enumerate(sliders):
            if span[1] > span[0]:
                self._add_slider(0.04 + 0.21 * place, title, action, span, value)
        keys = {"c": ("colour by", self.next_quantity), "m": ("mesh", lambda: self.flip("edges"))}
        if (scene.folder / "pathlines.csv").exists():
            keys["t"] = "pathlines", lambda: self.flip("paths")
        for key, (_, press) in keys.items():
            plotter.add_key_event(key, press)
        hints = [f"{key} {words}" for key, (words, _) in keys.items()]
        write(plotter, f"Keys: {', '.join(hints)}, q quit.", (0.02, 0.855), 20)
        plotter.camera.parallel_scale *= 1.15  # Room for the sliders.

    def set_period(self, number: float) -> None:
        self.scene.block = self.scene.blocks[round(number) - 1]
        self._change()

    def set_layer(self, number: float) -> None:
        self._change(layer=round(number))

    def set_heights(self, factor: float) -> None:
        self._change(exaggeration=float(f"{factor:.2g}"))

    def set_cut(self, percent: float) -> None:
        away, distance = self.scene.across, self._front + percent / 100 * self._width
        self.scene.cut = Cut(distance * away, away) if percent >= 1 else None
        self._change()

    def next_quantity(self) -> None:
        names = [name for name in QUANTITIES if name != "drawdown" or not self.scene.blocks.steady]
        self._change(show=names[(names.index(self.scene.view.show) + 1) % len(names)])

    def flip(self, option: str) -> None:
        self._change(**{option: not getattr(self.scene.view, option)})

    def _change(self, **options: Any) -> None:
        self.scene.view = replace(self.scene.view, **options)
        self.scene.draw()
        self.scene.plotter.reset_camera_clipping_range()
        self.scene.plotter.render()

    def _add_slider(
        self, left: float, title: str, action: Callable[[float], None], span: tuple, value: float
    ) -> None:
        # PyVista would call the action once now, and draw the scene again for each slider.
        place = {"pointa": (left, 0.06), "pointb": (left + 0.17, 0.06), "title_height": 0.022}
        look: dict[str, Any] = {
            "color": INK,
            "style": "modern",
            "fmt": "%.0f" if span[0] % 1 == 0 else "%.2g",
        }
        look |= {"slider_width": 0.02, "tube_width": 0.008}
        slider = self.scene.plotter.add_slider_widget(
            lambda _: None, span, value=value, title=title, **place, **look
        )
        slider.AddObserver(
            "EndInteractionEvent", lambda *_: action(slider.GetRepresentation().GetValue())
        )


def animate(scene: Scene, path: str) -> None:
    frames, count = [], len(scene.blocks)
    for period in np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int):
        scene.block = scene.blocks[period]
        scene.draw()
        scene.plotter.render()
        frame = Image.fromarray(scene.plotter.screenshot(return_img=True))
        frames.append(
            frame.resize((2 * frame.width // 3, 2 * frame.height // 3)).quantize(
                method=Image.Quantize.FASTOCTREE
            )
        )
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=200, loop=0)


def main(folder: str, picture: str | None, options: dict[str, Any]) -> None:
    plotter = pyvista.Plotter(off_screen=picture is not None, title="valleyflow")
    moving = picture is None or Path(picture).suffix.lower() == ".gif"
    scene = Scene(Path(folder), View(**options), plotter, fixed_colours=moving)
    if picture is None:
        Controls(scene)
        plotter.show()
    elif moving:
        animate(scene, picture)
    else:
        plotter.show(screenshot=picture)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
