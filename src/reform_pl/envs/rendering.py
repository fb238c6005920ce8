"""Choosing an OpenGL back end that works here, with or without a screen."""

import importlib
import os
import subprocess
import sys
from functools import cache

import gymnasium

from reform_pl.utils.errors import UserError

_PROBE = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).render()"
# Set once a back end has been seen to work, so that worker processes need not try it again.
_CHECKED = "REFORM_PL_CHECKED_GL"


def ensure_renderer() -> None:
    """Call before making an environment that will render. A back end named in MUJOCO_GL is the only one tried."""
    chosen = os.environ.get("MUJOCO_GL")
    if sys.platform != "linux" or (chosen and chosen == os.environ.get(_CHECKED)):
        return
    candidates = [chosen] if chosen else ["egl", *(["glfw"] if os.environ.get("DISPLAY") else []), "osmesa"]
    backend = next((name for name in candidates if _works(name)), None)
    if backend is None:
        tried = (
            f"MUJOCO_GL={chosen} does not work here; unset it, or" if chosen else "No OpenGL back end works here, so"
        )
        raise UserError(
            f"Cannot render. {tried} install one: `apt-get install libosmesa6` for software rendering, or libegl1 "
            "with a GPU's driver."
        )
    os.environ["MUJOCO_GL"] = os.environ[_CHECKED] = backend
    # MuJoCo reads the variable on import, which an environment without rendering may have caused already.
    for name in ("mujoco.rendering.classic.gl_context", "mujoco.gl_context"):
        if name in sys.modules:
            importlib.reload(sys.modules[name])


@cache
def _works(backend: str) -> bool:
    # In a process of its own: a failed attempt can crash, and PyOpenGL can be set up only once.
    try:
        environment = os.environ | {"MUJOCO_GL": backend}
        subprocess.run([sys.executable, "-c", _PROBE], env=environment, capture_output=True, timeout=120, check=True)
    except subprocess.SubprocessError:
        return False
    return True


class ClosesRenderer(gymnasium.Wrapper):
    """OGBench's and OCBench's environments leave their renderers open, which fails noisily at exit."""

    def close(self) -> None:
        for name in ("_renderer", "custom_renderer"):
            if renderer := getattr(self.unwrapped, name, None):
                renderer.close()
                setattr(self.unwrapped, name, None)
        super().close()
