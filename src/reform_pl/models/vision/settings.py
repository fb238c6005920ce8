"""The constants of keypoints. Levels are out of 255."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KeypointSettings:
    """The encoder and its auxiliary losses. Lengths are in half-widths of the picture."""

    points: int = 16  # Of each camera.
    width: int = 24  # Of the convolutions.
    around_peak: int = 2  # The cells to each side that count for a point that tracks a thing.
    image_size: int = 96  # Of the frames that a pretrained model sees, and that a full batch is for.
    batch: tuple[int, int] = (6, 24)  # The least, for larger frames, and the full one.
    lr: float = 3e-3
    sampled: int = 256  # Frames that stand for the whole log.
    at_once: int = 64  # Frames that are encoded together.
    shift_pixels: int = 3  # Frames are shifted by up to this,
    gain: float = 0.25  # made brighter or darker by up to this fraction,
    grain: float = 4  # and given noise of this many levels.
    jitter: float = 0.004  # The noise on each point that a policy learns from.
    least_deviation: float = 0.05  # A point that hardly moves is not magnified to the others' size.

    actions_ahead: tuple[int, ...] = (0, 2, 4, 8)  # The points are to predict the actions this many steps on,
    states_ahead: tuple[int, ...] = (4, 8, 16, 32, 64)  # and the state's changes over these,
    prediction_width: int = 128  # through a network this wide,
    measured: int = 4096  # in units that are measured on this many steps.

    coverage: float = 0.2  # This loss's weight, beside the prediction's. It asks for a point near what stands out:
    stands_out: tuple[int, int] = (10, 25)  # from a faint to a clear difference from the usual frame, in levels.
    coarse_side: int = 64  # It sees frames of about this size,
    pixels: int = 96  # and draws this many pixels of each.
    fewest_marks: int = 16  # A frame in which fewer pixels stand out counts for less.
    colour_radius: float = 0.12  # Of a point's colour, as a fraction of the levels.
    radii: tuple[float, float] = (0.02, 0.3)  # The least radius of a point, and how much more it begins with.
    pace: float = 5  # How much faster than the other weights a radius learns.

    spread: float = 0.03  # The weight of the loss that holds a response's variance
    usual_spread: float = 0.01  # near this. A sharper one snaps to its map's cells, and a wider is of several things.
    tracking: float = 0.1  # The weight of the loss that holds a point to a tracked thing.
    off_place: float = 20  # In it, the cost of distance beside the cross-entropy. Stray weight pulls a mean far.


@dataclass(frozen=True)
class TrackerSettings:
    """Finding small things in first frames, and following them. Lengths are in pixels."""

    reach: int = 4  # Of a patch, from its centre.
    episodes: tuple[int, int] = (8, 48)  # The fewest that things are found from, and the most that are searched.
    steadied: int = 6  # First frames that are averaged,
    moved: float = 3  # for as long as a pixel changes by under this many times its noise.
    noisy: float = 0.75  # The quantile of the pixels that sets the level of noise.
    beyond_noise: float = 4  # A pixel stands out at this many times that level,
    faint: float = 14  # and at no fewer levels than this.
    busy: float = 0.3  # Where things lie in over this fraction of the episodes, the usual picture may hold one.

    seeding: int = 4  # Pictures in which the first patches are sought,
    seeds: int = 32  # how many in each,
    crowd: int = 21  # and the window in which neighbours count against one.
    rounds: int = 4  # Of matching the patches and averaging them anew.
    alike: float = 8  # The error in levels at which a pixel's cost is 1.
    varying: float = 0.03  # The fraction of a pixel's variance that is forgiven.
    unchanged: float = 30  # A match costs about this much more where the picture is the usual one.
    sure: float = 0.8  # A match is sure if it costs under this fraction of any other
    elsewhere: float = 3  # that lies this far away.
    mostly: float = 0.75  # The fraction of the episodes in which a thing's match must be sure.
    clear: float = 2.5  # A patch is clear if its runner-up usually costs this many times as much.
    inside: float = 0.9  # An unclear one must have this fraction of its weights within its rim.
    solid: float = 0.7  # How surely some pixel of a patch must be its own.
    least_spread: float = 0.75  # Of a thing's places between episodes.
    own_way: float = 0.5  # A patch is of another thing if it strays from each track by this fraction of its spread,
    apart: float = 8  # and else a further patch of the same if it lies this far away.

    stride: int = 3  # The most that a thing moves in a step.
    recognised: float = 0.5  # Of the way from what noise costs to what being a stride off would.
    gone: float = 0.5  # Where the usual picture fits with under this fraction of a thing's error, the thing has left.
    nearby: int = 3  # Steps to each side, over which a place's median is taken.


VISION, TRACKER = KeypointSettings(), TrackerSettings()
