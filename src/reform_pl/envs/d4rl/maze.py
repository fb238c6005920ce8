"""D4RL's mazes, around OGBench's ant."""

import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from ogbench.locomaze.ant import AntEnv

CELL = 4.0
WALL_HEIGHT = 2.0
GOAL_RADIUS = 0.5
# Rows run along y and columns along x. The ant starts at S, which is the origin, and the goal is near G.
MAZES = {
    "umaze": (
        "#####",
        "#S..#",
        "###.#",
        "#G..#",
        "#####",
    ),
    "medium": (
        "########",
        "#S.##..#",
        "#..#...#",
        "##...###",
        "#..#...#",
        "#.#..#.#",
        "#...#.G#",
        "########",
    ),
    "large": (
        "############",
        "#S...#.....#",
        "#.##.#.#.#.#",
        "#......#...#",
        "#.####.###.#",
        "#..#.#.....#",
        "##.#.#.#.###",
        "#..#...#.G.#",
        "############",
    ),
}


def cell_centres(maze: str, symbol: str) -> np.ndarray:
    """[cells, 2]: x and y of each cell that holds `symbol`."""
    cells = np.argwhere(np.array([list(row) for row in MAZES[maze]]) == symbol)
    return CELL * (cells[:, ::-1] - 1)


class AntMaze(AntEnv):
    """Reward 1, and the end of the episode, within GOAL_RADIUS of a goal that is drawn anew at each reset."""

    def __init__(self, maze: str, **options: Any) -> None:
        self.goal_centre = cell_centres(maze, "G")[0]
        self.goal = self.goal_centre
        walls = cell_centres(maze, "#")
        middle, extent = walls.mean(0), np.ptp(walls, axis=0) + CELL
        tree = ElementTree.parse(AntEnv.xml_file)
        world, floor = tree.find(".//worldbody"), tree.find('.//geom[@name="floor"]')
        assert world is not None and floor is not None
        floor.attrib.update(pos=f"{middle[0]} {middle[1]} 0", size=f"{extent[0]} {extent[1]} 0.2")
        for x, y in walls:
            box = {"pos": f"{x} {y} {WALL_HEIGHT / 2}", "size": f"{CELL / 2} {CELL / 2} {WALL_HEIGHT / 2}"}
            ElementTree.SubElement(world, "geom", box, type="box", contype="1", conaffinity="1", material="wall")
        from_above = {"lookat": np.append(middle, 0), "distance": 1.4 * extent.max(), "elevation": -90}
        with tempfile.TemporaryDirectory() as folder:
            tree.write(path := Path(folder, "maze.xml"))
            super().__init__(xml_file=str(path), default_camera_config=from_above, **options)

    def reset_model(self) -> np.ndarray:
        observation = super().reset_model()
        self.goal = self.goal_centre + self.np_random.uniform(0, 1, 2) + self.np_random.uniform(0, 0.5, 2)
        return observation

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, *_ = super().step(action)
        reached = bool(np.linalg.norm(self.get_xy() - self.goal) <= GOAL_RADIUS)
        return observation, float(reached), reached, False, {"success": reached}
