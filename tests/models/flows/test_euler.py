import pytest
import torch

from reform_pl.models.flows.boundaries import Boundary, Reflect
from reform_pl.models.flows.flow import flow_matching_loss, integrate


def test_the_field_is_read_at_the_current_point():
    end, _ = integrate(lambda point, time: point, torch.ones(1, 1), 10, Boundary())
    assert end.item() == pytest.approx(1.1**10)


def test_the_field_is_read_at_the_start_of_each_step():
    end, _ = integrate(lambda point, time: time, torch.zeros(1, 1), 10, Boundary())
    assert end.item() == pytest.approx(0.45)


def test_the_share_of_reflected_steps():
    # Steps of 0.3 from the centre reach 0.9, and the other seven would leave.
    _, fraction = integrate(lambda point, time: torch.full_like(point, 3.0), torch.zeros(1, 1), 10, Reflect(1.0))
    assert fraction.item() == pytest.approx(0.7)


def test_the_straight_path_has_no_matching_loss():
    start, end, time = torch.tensor([[0.0, 1.0]]), torch.tensor([[2.0, -1.0]]), torch.tensor([[0.25]])
    assert flow_matching_loss(lambda point, t: (end - point) / (1 - t), start, end, time) == 0
    assert flow_matching_loss(lambda point, t: torch.zeros_like(point), start, end, time) == 4
