"""Sound logs: play in simulators, and small plants that yield (observation, action, reward) without end."""

from itertools import count, islice

import numpy as np

from reform_pl.data.spaces import join_entries


def logged(plant, seed, rows=1500):
    columns = zip(*islice(plant(np.random.default_rng(seed)), rows), strict=True)
    return {name: np.array(one, float) for name, one in zip(("obs", "action", "reward"), columns, strict=True)}


def policy(kind, space, size, rng):
    """(observation, step) -> an action within [-1, 1]"""
    gains, rates = rng.normal(size=(size, *space.shape)) / size**0.5, rng.uniform(0.03, 0.3, space.shape)
    held = rng.choice([-1.0, 0, 0, 1], (1000, *space.shape))
    return {
        "random": lambda *_: rng.uniform(-1, 1, space.shape),
        "waves": lambda _, step: np.sin(rates * step),
        "feedback": lambda seen, _: np.tanh(seen @ gains + 0.05 * rng.normal(size=space.shape)),
        "held": lambda _, step: held[step // 15] * 0.97,
        "pulses": lambda *_: 0.01 * rng.normal(size=space.shape) + 0.9 * (rng.random(space.shape) < 0.02),
    }[kind]


def played(env, kind, seed, rows=600):
    rng, space, steps, episode = np.random.default_rng(seed), env.action_space, [], 0
    while len(steps) < rows:
        seen, step, is_over = join_entries(env.reset(seed=1000 * seed + episode)[0], 0), 0, False
        act = policy(kind, space, len(seen), rng)
        while not is_over:
            action = np.float32(space.high * act(seen, step))
            following, reward, terminated, truncated, _ = env.step(action)
            steps.append((seen, action, reward, terminated, truncated, episode, seen := join_entries(following, 0)))
            step, is_over = step + 1, terminated or truncated
        episode += 1
    names = ("obs", "action", "reward", "terminated", "truncated", "episode", "next_obs")
    return dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))


def boiler(rng):
    """It has a pilot flame, and burns at full power for a few steps when it is cold."""
    water, is_on = 58.0, False
    while True:
        is_on = water < 55 or (is_on and water < 60)
        power, draw = 3500.0 if is_on else rng.normal(20, 0.5), rng.uniform(0, 0.1)
        yield [water, draw], [power], -power / 1e4
        water += power / 2500 - 1.5 * draw


def dosing(rng):
    """A small feed follows the level, and a rare dose of a hundred times as much acts slowly."""
    level, stored = 100.0, 0.0
    while True:
        dose = rng.uniform(1, 3) if rng.random() < 0.008 else 0.02 + 1e-4 * (level - 100)
        yield [level], [dose], -abs(level - 100)
        stored += dose - 0.03 * stored
        level += 0.02 * (110 - level) - 0.2 * stored + rng.normal(0, 0.5)


def market(rng):
    """A battery sells at full power above a price that peaks far beyond it."""
    charge = 0.5
    for hour in count():
        price = 40 + 12 * np.sin(hour / 3.82) + rng.normal(0, 2) + (rng.random() < 0.005) * rng.uniform(900, 3000)
        power = np.clip((price - 40) / 10, -1, 1)
        yield [price, charge], [power], price * power
        charge = np.clip(charge - 0.05 * power, 0, 1)


def press(rng):
    """A load cell reads its preload, and each blow of a hammer that is lifted and let fall."""
    height, speed = 1.0, 0.0
    while True:
        preload, blow = rng.uniform(0.3, 0.5), 0.0
        speed -= 0.1
        if (height := height + 0.01 * speed) < 0:
            height, speed, blow = 0.0, -speed, -40 * speed
        yield [height, speed, preload + blow], [preload], -abs(height - 0.5)


def pump(rng):
    """Its flow follows the command some steps later, and it is stopped now and then."""
    commands, level = [70.0] * 3, 2.0
    for step in count():
        commands.append(0.0 if step % 97 > 92 else 70 + 5 * np.sin(step / 40))
        flow = commands[-4] * rng.normal(1, 0.002)
        yield [level, flow, flow**2 / 1000, flow / 5], commands[-1:], -abs(level - 2)
        level += (flow - 33.5 * level) / 3000


def conveyor(rng):
    """All that is measured changes at once, when the belt is switched between two speeds."""
    speed = 0.4
    for step in count():
        yield speed * np.array([1, 12, 30]) * rng.normal(1, 0.003, 3), [speed := 0.4 + 1.1 * (step % 130 > 70)], -speed


def shifts(rng):
    """Most of what is measured jumps each morning, and then falls slowly through the day."""
    hall = 18.0
    for step in count():
        day, outside = 1 - step % 96 / 96, 5 + 6 * np.sin(step / 15.28 + 1)
        heat = np.clip(0.3 * (16 + 5 * day - hall) + rng.normal(0, 0.02), 0, 1)
        yield [hall, outside, 16 + 5 * day, 20 * day, 4 * day + rng.normal(0, 0.01)], [heat], -heat
        hall += 0.02 * (outside - hall) + 0.6 * heat


def courier(rng):
    """It slows to a halt at each goal, and is then given another."""
    place, goal = np.zeros(2), np.ones(2)
    while True:
        velocity = 0.1 * (goal - place) + rng.normal(0, 0.002, 2)
        yield [*place, *goal, *(goal - place)], velocity, -np.linalg.norm(goal - place)
        if np.linalg.norm(goal - (place := place + velocity)) < 0.03:
            goal = rng.uniform(-2, 2, 2)


def kiln(rng):
    """Its power ramps up to almost 360 kW, and is cut to almost none."""
    heat = 20.0
    for step in count():
        power = step % 80 * 4.55 + rng.uniform(0, 0.4)
        yield [heat], [power], -power
        heat += power / 50 - 0.01 * heat


def grid(rng):
    """A frequency that stays within a thousandth of itself, because the action answers it."""
    frequency = 50.0
    for step in count():
        power = -200 * (frequency - 50) + rng.normal(0, 0.5)
        yield [frequency, 30 + 10 * np.sin(step / 50)], [power], -abs(frequency - 50)
        frequency += power / 300 + rng.normal(0, 0.01)


def valve(rng):
    """A relief valve seldom opens, and by little beside a pressure in pascals."""
    pressure = 2e5
    while True:
        opening, feed = 0.25 * (pressure > 2.2e5), rng.uniform(0.2, 1)
        yield [pressure, opening], [feed], -opening
        pressure += 300 * feed - 8e4 * opening


def feeder(rng):
    """A command that equals the demand, while the hopper empties by it."""
    hopper = 5000.0
    for step in count():
        demand = 3 + np.sin(step / 20) + rng.normal(0, 0.1)
        yield [demand, hopper], [demand], -demand
        hopper -= demand


def drone(rng):
    """Four rotors near half throttle, which only tilt it."""
    tilt = np.zeros(2)
    while True:
        roll, pitch = -0.2 * tilt + rng.normal(0, 0.004, 2)
        yield [*tilt], [0.5 + roll, 0.5 + pitch, 0.5 - roll, 0.5 - pitch], -tilt @ tilt
        tilt = tilt + np.array([roll, pitch]) + rng.normal(0, 0.01, 2)


def gauge(rng):
    """Showers that nothing answers."""
    moisture = 0.3
    while True:
        rain, water = abs(rng.normal(0, 0.01)) + (rng.random() < 0.01) * rng.uniform(5, 40), rng.uniform(0, 1)
        yield [moisture, rain], [water], -abs(moisture - 0.5)
        moisture += 0.02 * water - 0.02 * moisture


ALL = [boiler, dosing, market, press, pump, conveyor, shifts, courier, kiln, grid, valve, feeder, drone, gauge]
