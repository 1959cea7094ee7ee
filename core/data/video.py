"""Decodes video with PyAV, and chooses the frames that are worth keeping."""

import importlib.util
import io
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from stillroom.core.data.decode import MAX_PIXELS, BadImageError, has_image_suffix

VIDEO_ENDINGS = "mp4 m4v mov avi mkv webm wmv mpg mpeg mts m2ts 3gp flv"
MOST_PER_SECOND, MOST_FRAMES, LONGEST_SIDE = 2, 200, 1280
_FORMATS = "mov,avi,matroska,asf,mpeg,mpegvideo,mpegts,flv"
"""FFmpeg goes by a file's content, and would also follow a playlist to other files and hosts."""
_SUFFIXES = {f".{ending}" for ending in VIDEO_ENDINGS.split()}
_COMPARED_SIZE = (32, 32)
_CHANGED_LEVELS, _CHANGED_SHARE = 12, 0.02
"""Two frames differ enough if this share of their reduced pixels differs by so many levels. Noise does not."""
_LEAST_PRESENT = 0.9
"""A file is cut short if it holds less than this share of the duration that it declares, and lacks over a second."""
_TURNS = {1: Image.Transpose.ROTATE_90, 2: Image.Transpose.ROTATE_180, 3: Image.Transpose.ROTATE_270}

Video = str | Path | bytes
"""A file's path or its content."""


class Frame(NamedTuple):
    time: float
    """Seconds since the first frame."""
    image: Image.Image
    """Upright RGB."""


def has_video_suffix(name: str) -> bool:
    return os.path.splitext(name)[1].lower() in _SUFFIXES


def live_photo_videos(names: Iterable[str]) -> set[str]:
    """Return the videos that lie beside a photograph of the same name, as those of an iPhone's Live Photos do."""
    names = list(names)
    videos = list(filter(has_video_suffix, names))
    photographs = {os.path.splitext(name)[0] for name in names if videos and has_image_suffix(name)}
    return {name for name in videos if os.path.splitext(name)[0] in photographs}


def has_decoder() -> bool:
    return importlib.util.find_spec("av") is not None


def without_decoder(videos: Sequence[str]) -> str:
    """Return the warning for videos that cannot be read for lack of the extra."""
    return f"Left out {len(videos):,} video(s), such as {videos[0]}. To read them: pip install 'stillroom[video]'"


def every_frame(video: Video) -> Iterator[Frame]:
    """The frames are of full size. Whatever is wrong with the video becomes a `BadImageError`."""
    _length(video)
    with _opened(video) as stream:
        for time, frame in _timed(stream):
            yield Frame(time, _upright(frame, stream, None))


def distinct_frames(video: Video) -> Iterator[Frame]:
    """Look at frames evenly over the whole video, and yield each that differs enough from all that were kept."""
    seconds, keyframes = _length(video)
    step, kept = max(1 / MOST_PER_SECOND, seconds / MOST_FRAMES), list[np.ndarray]()
    with _opened(video) as stream:
        if keyframes >= MOST_FRAMES and step > 1 / MOST_PER_SECOND:  # They are enough, and much quicker to decode.
            stream.codec_context.skip_frame = "NONKEY"
        for _, frames in itertools.groupby(_timed(stream), lambda timed: timed[0] // step):
            time, frame = next(frames)
            image = _upright(frame, stream, LONGEST_SIDE)
            reduced = np.asarray(image.resize(_COMPARED_SIZE, Image.Resampling.BOX), np.int16)
            if len(kept) < MOST_FRAMES and all(_differ(reduced, other) for other in kept):
                kept.append(reduced)
                yield Frame(time, image)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((np.abs(first - second).max(-1) > _CHANGED_LEVELS).mean() >= _CHANGED_SHARE)


@contextmanager
def _opened(video: Video) -> Iterator[Any]:
    """Yield the video's stream of pictures."""
    import av

    try:
        with (
            io.BytesIO(video) if isinstance(video, bytes) else open(video, "rb") as file,
            av.open(file, "r", options={"format_whitelist": _FORMATS}) as container,
        ):
            stream: Any = container.streams.best("video")
            if stream is None or stream.cctx is None:
                raise BadImageError("it has no pictures in a format that is read")
            if stream.cctx.width * stream.cctx.height > MAX_PIXELS:
                raise BadImageError(f"its frames have more than the limit of {MAX_PIXELS:,} pixels")
            stream.cctx.thread_type = "AUTO"
            yield stream
    except (av.FFmpegError, OSError) as error:
        raise BadImageError(f"it is not a readable video ({error.strerror})") from None


def _length(video: Video) -> tuple[float, int]:
    """Return the seconds that the file holds, and its number of keyframes. Nothing is decoded."""
    with _opened(video) as stream:
        start, end, keyframes = float("inf"), float("-inf"), 0
        for packet in stream.container.demux():
            if (tick := packet.dts if packet.pts is None else packet.pts) is not None:
                start = min(start, float(tick * packet.time_base))
                end = max(end, float((tick + (packet.duration or 0)) * packet.time_base))
                keyframes += packet.stream.index == stream.index and packet.is_keyframe
        seconds, declared = max(0.0, end - start), (stream.container.duration or 0) / 1e6
    if max(seconds, end) < min(_LEAST_PRESENT * declared, declared - 1):
        raise BadImageError(f"it is cut short, after {seconds:.1f} of its {declared:.1f} seconds")
    return seconds, keyframes


def _timed(stream: Any) -> Iterator[tuple[float, Any]]:
    """Yield each frame with its time, which never goes back."""
    first, time = None, 0.0
    for number, frame in enumerate(stream.container.decode(stream)):
        stated = number / float(stream.guessed_rate or 25) if frame.time is None else frame.time
        first = stated if first is None else first
        time = max(time, round(stated - first, 3))
        yield time, frame
    if first is None:
        raise BadImageError("it has no frame that can be read")


def _upright(frame: Any, stream: Any, longest_side: int | None) -> Image.Image:
    """Return the frame as a player shows it: with square pixels, and turned as the phone was held."""
    width, height = frame.width * float(stream.sample_aspect_ratio or 1), frame.height
    scale = min(1, longest_side / max(width, height)) if longest_side else 1
    size = {"width": max(1, round(width * scale)), "height": max(1, round(height * scale))}
    image = frame.to_image(**size, interpolation="AREA")
    turn = _TURNS.get(round(frame.rotation / 90) % 4)
    return image if turn is None else image.transpose(turn)
