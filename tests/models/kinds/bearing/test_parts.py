"""These tests check that turbine parts are recognised in SCADA column headers."""

import pytest

from wearcast_models.kinds.bearing import Bearing


@pytest.mark.parametrize(
    ("header", "part"),
    [
        ("Gear_Bear_Temp_Avg", "gearbox_bearing"),
        ("Gear_Oil_Temp_Avg", "gearbox_oil"),
        ("Gen_Bear2_Temp_Avg", "generator_bearing"),
        ("Gen_Phase1_Temp_Avg", "winding"),
        ("HVTrafo_Phase2_Temp_Avg", "transformer"),
        ("Rbt_avg", "main_bearing"),
        ("Dst_avg", "winding"),
        ("Rear bearing temperature (°C)", "main_bearing"),
        ("Generator bearing front temperature (°C)", "generator_bearing"),
        ("HSSBrgTmp", "gearbox_bearing"),
        ("Stator 1 [°C]", "winding"),
        ("Rbt_std", None),
        ("Rear bearing temperature, Max (°C)", None),
        ("Generator cooling water temperature", None),
        ("Gear oil pressure", None),
        ("Grd_RtrInvPhase1_Temp_Avg", None),
        ("Nac_Temp_Avg", None),
        ("temperature", None),
    ],
)
def test_a_header_names_its_part(header, part):
    found = [found_part.settings["part"] for found_part in Bearing.find_parts([header])]
    assert found == ([part] if part else [])


def test_bearings_of_one_type_refer_to_each_other_and_phases_do_not():
    headers = ["Gen_Bear_Temp_Avg", "Gen_Bear2_Temp_Avg", "Gen_Phase1_Temp", "Gen_Phase2_Temp"]
    found = {
        found_part.name: list(found_part.columns.values())
        for found_part in Bearing.find_parts(headers)
    }
    assert found == {
        "generator_bearing": headers[:2],
        "generator_bearing_2": headers[1::-1],
        "winding_1": [headers[2]],
        "winding_2": [headers[3]],
    }
