"""What differs between formats. A run is played for life by the rules of the format that it began in."""

from msgspec import Struct

from backtape.events.errors import InputError

FIRST_FORMAT = 1


class Rules(Struct, frozen=True, kw_only=True):
    """Each field is true in the newest format, and false in format 1. A kept run guards each: see tests/kept."""

    target_fills_in_entry_bar: bool = True  # a take-profit fills there if every path reaches it after the entry
    any_doubtful_trade_is_marked: bool = True  # entries too, and any fills that another path would change
    joint_liquidation_is_marked: bool = True  # one that needs several symbols at their worst at once
    limit_takes_opening_auction: bool = True  # a resting limit gets a session's open, if that is better
    halted_bar_fills_nothing: bool = True  # a flat bar with no volume, once the symbol has shown some
    margin_follows_price: bool = True  # initial margin is of the present notional, not the entry's
    spot_sale_only_reduces: bool = True  # it sells what is left, and ends with its position
    verdict_tells_of_reduce_only: bool = True  # when the gate made the order so
    dust_closes_position: bool = True  # a fill within 1e-9 of the position closes it exactly
    split_pays_odd_lot: bool = True  # in cash, and orders are rounded down to lots
    dividend_follows_open_fills: bool = True  # if its date lies inside the bar
    takes_new_orders: bool = True  # targets, protect, trails, stop-limits, percent exits, expiry and tags
    periods_on_market_clock: bool = True  # days and hours follow sessions and daylight saving; months exist
    mean_of_equal_closes_is_exact: bool = True  # ctx.sma and its kin give that close, with no rounding
    segments_cut_at_fixed_times: bool = True  # so that runs over other dates share them
    rows_cross_the_join: bool = True  # an extension loses no funding, news or action that falls at its join
    actions_fall_inside_long_bars: bool = True  # so a split within a week or month of unadjusted prices is refused
    news_keeps_share_classes_apart: bool = True  # news on T does not reach T-PA
    failures_name_their_lines: bool = True  # a failed decision logs the agent's own frames
    failing_throughout_is_an_error: bool = True  # a run whose every decision failed does not complete
    overlapping_calls: bool = True  # an agent's calls run side by side, and a recorded function cannot trade
    skills_know_their_account: bool = True  # the second wording: what happened, every order, news by symbol
    skills_forgive_slips: bool = True  # a repeated order, a blank option or a silent last reply loses nothing
    whole_mcp_results: bool = True  # with embedded text, and structured content beside text
    unfit_requests_pause: bool = True  # one that outgrows the context, or needs the other API, stops the run


RULES = {FIRST_FORMAT: Rules(**dict.fromkeys(Rules.__struct_fields__, False)), 2: Rules()}


def rules_of(version: int) -> Rules:
    if version not in RULES:
        raise InputError(
            f"This run is in format {version}, and this Backtape reads formats up to {max(RULES)}. "
            "Upgrade Backtape to open it."
        )
    return RULES[version]


def needs_a_new_run(what: str) -> InputError:
    """This text gets into the logs of old runs, as a failed decision, so it must never change."""
    return InputError(f"{what} needs a new run: this one keeps the rules of format 1. Run the spec again.")


def require_later_format(version: int, what: str) -> None:
    """For a call that format 1 did not have."""
    if version == FIRST_FORMAT:
        raise needs_a_new_run(what)
