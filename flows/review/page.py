"""The page on which a user accepts or corrects labels. It is one file, and needs no server."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from PIL import Image

from stillroom.core.contracts.dataset import RawImage
from stillroom.core.data.decode import PixelRange, decode, upright_size
from stillroom.core.files import digest

_TEMPLATE = Path(__file__).with_name("page.html.jinja")
_SIDE, _QUALITY = 320, 70


@dataclass(frozen=True)
class Item:
    path: str
    image: str
    answer: Sequence[str]
    choices: Sequence[int]
    given: Sequence[str] | None


def thumbnail(raw: RawImage, pixel_range: PixelRange | None = None) -> str:
    """The whole image, as a data URL."""
    height, width = upright_size(raw)
    scale, content = min(1, _SIDE / max(height, width)), io.BytesIO()
    size = max(1, round(height * scale)), max(1, round(width * scale))
    pixels = decode(raw, size, stretch=True, pixel_range=pixel_range)
    Image.fromarray(pixels).save(content, "JPEG", quality=_QUALITY)
    return "data:image/jpeg;base64," + base64.b64encode(content.getvalue()).decode()


def render(items: Sequence[Item], classes: Sequence[str], has_several: bool, earlier: Mapping[str, str]) -> str:
    """`earlier` are the rows of `data.labels`, which the saved file repeats so that it can replace that one."""
    import jinja2

    review = {"items": [*map(asdict, items)], "classes": classes, "several": has_several, "earlier": [*earlier.items()]}
    review["key"] = digest([[item.path for item in items], classes, review["earlier"]])
    return jinja2.Environment(autoescape=True).from_string(_TEMPLATE.read_text("utf-8")).render(review=review)
