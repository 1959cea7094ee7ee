import pytest

from stillroom import StillroomError
from stillroom.flows.orchestration.schedule import cron_schedule


def test_a_named_time_zone_is_kept_and_a_misspelt_one_refused():
    assert cron_schedule("0 3 * * *", "America/Lima").timezone == "America/Lima"
    with pytest.raises(StillroomError, match=r'--timezone.*Did you mean "Europe/Paris"'):
        cron_schedule("0 3 * * *", "Europe/Pariss")
