"""Judging policies: rollouts, the support audit, ranking without a simulator, and reports."""
