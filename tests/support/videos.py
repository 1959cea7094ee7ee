"""Short videos for the tests, encoded as a phone would."""

import av
import numpy as np
from PIL import Image
from workshop import picture


def scene(label, number):
    """A picture of the class `label` in coarse blocks, which survive the encoding."""
    return np.asarray(Image.fromarray(picture(label, number, (6, 8))).resize((64, 48), Image.Resampling.NEAREST))


def write_video(path, frames, rate=2, rotation=0, codec="libx264", keyframe_every=12, **options):
    """`rotation` is in degrees counterclockwise, by which a player turns the frames."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate, {"g": str(keyframe_every), "crf": "15"})
        stream.cctx.height, stream.cctx.width = frames[0].shape[:2]
        if rotation:
            stream.set_display_rotation(rotation)
        for pixels in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels))))
        container.mux(stream.encode())
    return path


def write_clip(path, label, number, count=6):
    """A video of `count` different scenes of the class `label`, two a second."""
    return write_video(path, [scene(label, 1000 * (number + 1) + frame) for frame in range(count)])
