"""Draw the picture of docs/concepts.md. From the root: python -m scripts.make_concepts_picture"""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from isosketch import Projector, sample

IMAGE = Path(__file__).parents[1] / "docs/images/concepts.svg"
EPS = 0.45
INK, BLUE, PALE = "#1f2933", "#1f6feb", "#dbe9ff"


def text(x, y, words, size=13, turn=0):
    place = f'x="{x}" y="{y}" transform="rotate({turn} {x} {y})"'
    return f'<text {place} font-size="{size}" text-anchor="middle" fill="{INK}">{words}</text>'


def box(x, y, width, height, *lines):
    frame = f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="6" fill="{PALE}" stroke="{BLUE}"/>'
    top = y + height / 2 - 9 * len(lines) + 13
    return frame + "".join(text(x + width / 2, top + 18 * n, line) for n, line in enumerate(lines))


def arrow(x1, y1, x2, y2):
    return f'<path d="M{x1} {y1}L{x2} {y2}" stroke="{INK}" stroke-width="1.5" marker-end="url(#tip)"/>'


def scatter(left, bottom, size):
    """Distances before and after, over the wedge that eps allows."""
    rows = sample.load()[:60]
    before = pdist(rows)
    after = pdist(Projector({"input_dim": 384, "output_dim": 192, "seed": 42}).project(rows))
    scale = size / 1.6
    steep, flat = np.sqrt(1 + EPS), np.sqrt(1 - EPS)
    corners = [(0, 0), (size / steep, size), (size, size), (size, size * flat)]
    wedge = " ".join(f"{left + x:.0f},{bottom - y:.0f}" for x, y in corners)
    dots = "".join(
        f'<circle cx="{left + x * scale:.0f}" cy="{bottom - y * scale:.0f}" r="1.3"/>'
        for x, y in zip(before[::6], after[::6], strict=True)
    )
    return (
        f'<polygon points="{wedge}" fill="{PALE}"/><g fill="{BLUE}">{dots}</g>'
        f'<path d="M{left} {bottom - size}V{bottom}H{left + size}" fill="none" stroke="{INK}"/>'
        + text(left + size / 2, bottom + 20, "distance between two vectors")
        + text(left - 12, bottom - size / 2, "distance between their sketches", turn=-90)
        + text(left + size * 0.66, bottom - 22, f"shaded: within eps {EPS}", 12)
    )


if __name__ == "__main__":
    shapes = [
        box(165, 30, 140, 56, "spec", "384 → 192, seed 42"),
        arrow(235, 86, 235, 146),
        box(15, 150, 110, 70, "vector", "384 numbers"),
        arrow(125, 185, 161, 185),
        box(165, 150, 140, 70, "random matrix", "built from the seed"),
        arrow(305, 185, 341, 185),
        box(345, 160, 110, 50, "sketch", "192 numbers"),
        scatter(520, 245, 225),
    ]
    IMAGE.write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 770 280" font-family="sans-serif">'
        '<marker id="tip" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6" orient="auto">'
        f'<path d="M0 0L8 4L0 8z" fill="{INK}"/></marker><rect width="770" height="280" fill="white"/>'
        + "\n".join(shapes)
        + "</svg>\n"
    )
