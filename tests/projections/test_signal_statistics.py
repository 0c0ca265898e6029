from support.harness import play, rate


def signal(**given):
    return lambda ctx: ctx.signal(side="long", qty=1, take_profit=110, stop_loss=95, minutes=600, **given)


def test_every_fate_is_counted():
    won, lost, never = [100, (100, 111, 100, 100)], [100, (100, 100, 90, 100)], [100] * 3
    steps = {0: signal(), 1: signal(entry=98), 2: signal(entry=98), 3: signal()}
    signals = {"trigger": "range", "await_minutes": 180}
    report = play([100, *won, *lost, *never, 100], steps, signals=signals, funding=[rate(2, 0.01)]).report
    assert [(each.status, each.reason, each.pnl_usd) for each in report.tables.signals] == [
        ("closed", "take_profit", 9),
        ("closed", "stop_loss", -3),
        ("cancelled", "await_expired", None),
        ("open", None, None),
    ]
    assert report.summary.signals == {
        "total": 4,
        "closed": 2,
        "open": 1,
        "scheduled": 0,
        "cancelled": 1,
        "win_rate": 0.5,
        "mean_pnl_usd": 3,
        "total_pnl_usd": 6,
        "close_reasons": {"take_profit": 1, "stop_loss": 1},
        "cancel_reasons": {"await_expired": 1},
        "activation_rate": 0.5,
        "mean_wait_minutes": 120,
        "max_wait_minutes": 120,
        "mean_wait_until_cancelled_minutes": 180,
    }


def test_a_signal_that_is_still_waiting_has_no_rates():
    statistics = play([100], {0: signal(entry=98)}).report.summary.signals
    assert (statistics["scheduled"], statistics["win_rate"], statistics["activation_rate"]) == (1, None, None)


def test_a_run_without_signals_has_no_statistics():
    assert play([100]).report.summary.signals is None
