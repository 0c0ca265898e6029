"""What differs between formats. A run is played for life by the rules of the format that it began in."""

from msgspec import Struct

from backtape.events.errors import InputError

FIRST_FORMAT = 1


class Rules(Struct, frozen=True, kw_only=True):
    """Each field is true in the newest format, and false in format 1. A kept run guards each: see tests/kept."""

    periods_on_market_clock: bool = True  # days and hours follow sessions and daylight saving; months exist
    mean_of_equal_closes_is_exact: bool = True  # ctx.sma and its kin give that close, with no rounding
    segments_cut_at_fixed_times: bool = True  # so that runs over other dates share them
    rows_cross_the_join: bool = True  # an extension loses no funding, news or action that falls at its join
    failures_name_their_lines: bool = True  # a failed decision logs the agent's own frames
    failing_throughout_is_an_error: bool = True  # a run whose every decision failed does not complete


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
