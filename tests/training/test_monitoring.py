import itertools

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer import event_file_writer

from reform_pl.training.monitoring import EventsLogger


def test_a_start_that_follows_at_once_is_read_after_the_one_before(tmp_path, monkeypatch):
    # Within a second, the files' names would differ in a count alone, and "10" sorts before "9".
    monkeypatch.setattr(event_file_writer._global_uid, "get", itertools.count(9).__next__)
    for step in (1, 2):
        logger = EventsLogger(tmp_path, first_step=step - 1)
        logger.log_metrics({"loss": 0.0}, step)
        logger.finalize("stopped")
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("loss")] == [1, 2]
