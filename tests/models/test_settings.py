import pytest

from wearcast.config import make_monitor
from wearcast.errors import UsageError


@pytest.mark.parametrize(("given", "read"), [([1, 10], (1, 10)), ("1, 2.5", (1, 2.5)), (1, (1,))])
def test_percentiles_are_a_list_however_they_are_typed(given, read):
    assert make_monitor("pv", percentiles=given).settings.percentiles == read


@pytest.mark.parametrize("given", [{"repair_cost": 1}, {"failure_cost": 9}, {"repair_lead": "9d"}])
def test_half_of_the_costs_is_refused(given):
    with pytest.raises(UsageError, match="both `repair_cost` and `failure_cost`"):
        make_monitor("pv", **given)


def test_a_wrong_setting_is_explained_by_its_docstring_in_a_base_class():
    with pytest.raises(UsageError, match="Keys the random numbers"):
        make_monitor("pv", seed="x")
