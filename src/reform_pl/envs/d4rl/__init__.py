"""D4RL (Fu et al., 2020): its files, and its environments on today's MuJoCo."""
