"""What the user has said that a reader needs."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from reform_pl.data.formats.csv_file import Decimal
from reform_pl.data.formats.fields import Columns
from reform_pl.data.formats.pairing import FirstValues
from reform_pl.data.log_checks import Checks


class Asked(NamedTuple):
    checks: Checks
    columns: Columns | None
    decimal: Decimal | None
    cameras: Sequence[str] | None
    first_values: FirstValues | None
    message_types: Sequence[str | os.PathLike[str]] | None  # ROS's .msg files, or folders of them.
