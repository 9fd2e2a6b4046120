"""The Chimageator's two links, against the number of antennas and the size of the field."""

import math

from docs.studies.page import ROOT, Outcome, table

import chirpline
from chirpline.planning.prediction import Prediction

COUNTS = (36, 128, 512, 2000)
RADII_DEG = (0.6, 0.3, 0.15, 0.05)
LINKS = ("products", "images")


def study() -> Outcome:
    paper = chirpline.load_deployment(ROOT / "deployments" / "paper.toml")

    def predicted(link: str, count: int, **search: float) -> Prediction:
        changes = {"telescope": {"antennas": {"count": count}}, "search": search}
        return Prediction(paper.changed(changes), "chimageator", link=link)

    by_count = [(n, link, *predicted(link, n).figures().values()) for n in COUNTS for link in LINKS]
    by_field = []
    for radius_deg in RADII_DEG:
        pixels = predicted("images", 128, radius_deg=radius_deg).sizes()["image_pixels"]
        # A pixel is 4 bytes, and each of the M^2 / 2 baselines is 8.
        by_field.append((radius_deg, pixels, round(math.sqrt(pixels))))
    tables = (
        table(("Antennas", "Link", "Before, operations/s", "Link, bytes/s", "After, operations/s"), by_count),
        table(
            ("Field radius, degrees", "Pixels", "Antennas at which the links are equal"),
            by_field,
        ),
    )
    return Outcome("\n\n".join(tables))
