"""A figure as a GIF: what does not move is drawn once, and all frames share their colours."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from PIL import Image
from scipy.spatial import KDTree

# The last frame stays for HOLD more milliseconds, before the GIF starts again.
HOLD = 1200
# The colours are chosen from _SAMPLES evenly spaced frames.
_SAMPLES = 4
# The commonest colours are kept exactly, so that white is white and a blend has no false edges.
_COMMON = 160
# The other colours are spread over the rest. One of the 256 is left to mark unchanged pixels.
_SPREAD = 95

# From the number of a frame to the artists that it changed, from the lowest up.
Draw = Callable[[int], list[Any]]


def as_gif(figure: Any, draw: Draw, count: int, fps: float) -> bytes:
    """Return the frames 0, …, count − 1 as a GIF that loops."""
    moving, (width, height) = draw(0), figure.bbox.size.astype(int)
    renderer: Any = RendererAgg(width, height, figure.dpi)  # type: ignore[no-untyped-call]
    try:
        for artist in moving:
            artist.set_animated(True)
        figure.draw(renderer)
    finally:
        for artist in moving:
            artist.set_animated(False)
    backdrop = renderer.copy_from_bbox(figure.bbox)

    def codes(k: int) -> Any:
        """Return frame k, with each pixel as red + 2⁸·green + 2¹⁶·blue."""
        renderer.restore_region(backdrop)
        for artist in draw(k):
            artist.draw(renderer)
        return np.asarray(renderer.buffer_rgba()).view("<u4")[..., 0] & 0xFFFFFF

    palette = _palette([codes(k) for k in np.linspace(0, count - 1, _SAMPLES).astype(int)])
    # Pillow's own search for the nearest colour is coarse: it turns white grey.
    tree, nearest = KDTree(palette), np.full(2**24, 255, dtype=np.uint8)

    def frame(k: int) -> Any:
        pixels = codes(k)
        new = np.unique(pixels[nearest[pixels] == 255])
        nearest[new] = tree.query(_rgb(new))[1]
        image = Image.fromarray(nearest[pixels])
        image.putpalette(palette.tobytes())
        return image

    # A GIF counts in hundredths of a second.
    delay, buffer = 10 * round(100 / fps), io.BytesIO()
    delays = [delay] * (count - 1) + [delay + HOLD]
    first, rest = frame(0), map(frame, range(1, count))
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=delays, loop=0)
    return buffer.getvalue()


def _rgb(codes: Any) -> Any:
    return ((codes[:, None] >> np.array([0, 8, 16])) & 0xFF).astype(np.uint8)


def _palette(frames: list[Any]) -> Any:
    """Return at most 255 colours, in rows, for some frames."""
    codes, counts = np.unique(frames, return_counts=True)
    colours = _rgb(codes[np.argsort(-counts, kind="stable")])
    spread = Image.fromarray(colours[None]).quantize(_SPREAD, Image.Quantize.MAXCOVERAGE)
    return np.unique(np.vstack([colours[:_COMMON], np.asarray(spread.convert("RGB"))[0]]), axis=0)
