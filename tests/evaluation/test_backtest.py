import math

import numpy as np
import orjson
import pytest

from tests.engine.toy import toy_monitor
from tests.replay.helpers import run_rows, wearing
from wearcast.evaluation.backtest import encode_backtests, score_method
from wearcast.evaluation.lives import Forecast, Life, RecordCollector, describe_unmatched
from wearcast.evaluation.scores import score_fleet, score_life
from wearcast.evaluation.tables import cost_tables
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.replay.report import rank_fleet
from wearcast_models.metrics import Episode
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.repair import RepairTerms


def around(median):
    """Uniform over ±10, so the 90% interval is ±9."""
    return RulDistribution(np.array([median - 10.0, median + 10.0]), np.array([0.0, 1.0]), 0, 0)


def life_with(forecasts, episodes=(), failure=200.0):
    made = [Forecast(*pair) for pair in forecasts]
    return Life("m", "A", TimeAxis(False, "s"), 100.0, 200.0, failure, 100.0, made, list(episodes))


def lives_of(folder, rows, failures, **settings):
    collector = RecordCollector(failures)
    result = run_rows(folder, rows, monitor=toy_monitor(**settings), on_record=collector.add)
    return collector.split_lives(rank_fleet(result.replay), failures)


def test_checkpoints_take_the_last_forecast_and_count_a_missing_one_as_wrong():
    # The life runs from 100 to 200, so the checkpoints are at 125, 150, 175 and 190.
    forecasts = [(126, around(74)), (140, around(75)), (175, around(20)), (189, None)]
    scores = score_life(life_with(forecasts), alpha=0.2)
    # Nothing yet; 75 − 10 against 50; 20 against 25; and a forecast without an RUL.
    assert [point.p50 for point in scores.checkpoints] == [None, 65, 20, None]
    assert scores.accuracy_by_share == pytest.approx([0, 0.7, 0.8, 0])
    assert scores.relative_accuracy == pytest.approx(0.375)
    assert (scores.forecast_share, scores.alpha_lambda) == (0.5, 0.25)
    assert scores.checkpoint_coverage == 0.25
    # The three that were made miss by 0, 15 and 5, against truths of 74, 60 and 25.
    assert scores.coverage == pytest.approx(2 / 3)
    assert scores.relative_width == pytest.approx(18 / 60)
    assert scores.relative_mad == pytest.approx(5 / 74)
    # CRPS of a uniform of width 20 at a miss of e: 20/12 + e²/20 inside it, e − 20/6 outside.
    assert scores.crps == pytest.approx((20 / 12 + (15 - 20 / 6) + (20 / 12 + 25 / 20)) / 3)
    assert (scores.prognostic_horizon, scores.alpha_critical) == (0, 0)


def test_a_forecast_beyond_the_horizon_earns_nothing():
    scores = score_life(life_with([(100, RulDistribution.beyond(1000))]), alpha=0.2)
    assert (scores.relative_accuracy, scores.coverage, scores.checkpoint_coverage) == (0, 0, 0)
    assert scores.relative_width == math.inf
    assert scores.crps == pytest.approx(100)  # From the truth, 100, to two lives.


def test_each_life_weighs_the_same_in_the_fleet():
    exact = life_with([(t, around(200 - t)) for t in range(100, 190)], [Episode(170)])
    wrong = life_with([(100, around(900))], [Episode(110, 120)])
    healthy = life_with([], [Episode(150)], failure=None)
    fleet = score_fleet([score_life(life, 0.2) for life in (exact, wrong, healthy)])
    assert (fleet.lives, fleet.failures, fleet.failures_warned) == (3, 2, 1)
    assert (fleet.relative_accuracy, fleet.coverage) == pytest.approx((0.5, 0.5))
    assert (fleet.lead_time, fleet.prognostic_horizon) == pytest.approx((30, 50))
    assert (fleet.false_alarms, fleet.watched) == (2, 300)


def test_a_replay_of_the_toy_scores_nearly_exact(tmp_path):
    rows = wearing("A", range(101)) + wearing("B", range(50))
    failed, healthy = lives_of(
        tmp_path, rows, {("toy", "A"): [360_000.0]}, time_unit="h", rul_window="20s"
    )
    assert (failed.start, failed.end, len(failed.forecasts)) == (0, 360_000, 100)
    assert (healthy.failure, healthy.forecasts) == (None, [])
    failed, _ = lives_of(tmp_path, rows, {("toy", "A"): [100.0]}, rul_window=20.5)
    scores = score_life(failed, 0.2)
    assert scores.relative_accuracy > 0.98
    assert (scores.lead_time, scores.false_alarms) == (pytest.approx(20), 0)


def test_each_life_of_a_replaced_asset_is_scored_alone(tmp_path):
    second = [row | {"time": row["time"] + 200} for row in wearing("A", range(96))]
    rows = [*wearing("A", range(96)), {"asset": "A", "time": 97.0, "event": "replaced"}, *second]
    first, second = lives_of(tmp_path, rows, {("toy", "A"): [100.0]}, rul_window=20.5)
    assert [(life.start, life.end, life.failure) for life in (first, second)] == [
        (0, 95, 100),
        (200, 295, None),
    ]
    # The replacement resolved the first alarm, which does not make it a false one.
    assert [score_life(life, 0.2).false_alarms for life in (first, second)] == [0, 1]
    assert [life.failure for life in lives_of(tmp_path, rows, None)] == [95, 295]


def test_failures_that_fit_no_life_are_named(tmp_path):
    failures = {("toy", "A"): [100.0], ("toy", "a1"): [100.0], ("toy", "B"): [-5.0]}
    lives = lives_of(tmp_path, wearing("A", range(9)) + wearing("B", range(9)), failures)
    described = describe_unmatched(lives, failures)
    assert "of B was left out. The asset has no readings around that time" in described
    assert "of a1 was left out. There are no readings of 'a1'" in described
    assert not describe_unmatched(lives, {("toy", "A"): [100.0]})


def test_repair_cost_is_scored_against_failing_a_fixed_age_and_foresight():
    # Orders at ages 80 and 150, done 10 later: the second life, of 155, fails first.
    lives = [life_with([], failure=200.0), life_with([], failure=255.0)]
    lives[0].advice, lives[1].advice = [(110, 99), (170, 10)], [(110, None), (250, 0)]
    backtests = score_method("m", lives, 0.2, {"m": RepairTerms(1, 10, 10)})
    (result,) = orjson.loads(encode_backtests(backtests, 0.2))["results"]
    assert result["repair_costs"] == pytest.approx(
        {
            "advice": 11 / (90 + 155),
            "failures": 1,
            "run_to_failure": 20 / 255,
            "best_fixed_age": 2 / 200,
            "fixed_age": 100,
            "perfect_foresight": 2 / 255,
        }
    )
    (table,) = cost_tables(backtests)
    assert [row[1] for row in table.rows[:2] + table.rows[4:]] == [
        "5.72",
        "1 of 2",
        "10.00",
        "1.00",
    ]


def test_the_advice_of_a_replay_is_followed_in_time(tmp_path):
    terms = {"repair_cost": 1, "failure_cost": 10, "repair_lead": 5, "time_unit": "cycle"}
    lives = lives_of(tmp_path, wearing("A", range(101)), None, **terms)
    (backtest,) = score_method("m", lives, 0.2, {"toy": RepairTerms(1, 10, 5)})
    assert backtest.costs.failures == 0
    assert 1 < backtest.costs.advice / backtest.costs.perfect_foresight < 1.1
