from unittest.mock import patch

from backtape.engine.market.columns import MarketData
from backtape.engine.market.replayer import Replayer
from backtape.events.times import MINUTE_MS
from backtape.service.lifecycle.remove import reclaim_content
from backtape.service.store.segments import forget_encodings, forget_segments, store_segments
from support.harness import START, table

DATA = MarketData({"A": table([100 + index % 97 for index in range(50_000)], MINUTE_MS)})


async def test_data_is_encoded_once_for_a_bus_and_again_after_it_was_reclaimed(bus):
    replayer = Replayer(DATA, end_at=START + 9_000 * MINUTE_MS)
    refs = await store_segments(bus, replayer)
    forget_segments()
    with patch.object(Replayer, "encoded", side_effect=AssertionError):
        assert await store_segments(bus, replayer) == refs
    assert (await reclaim_content(bus)).segments == len(refs) > 1
    assert await store_segments(bus, replayer) == refs
    assert await bus.content.names("ticks") == {ref.name for ref in refs}
    await forget_encodings(bus, {refs[0].name})
    assert await bus.state.items("encoded") == {}


def test_runs_from_ten_start_dates_share_their_segments():
    def spans(start):
        replayer = Replayer(DATA, START + start * MINUTE_MS, warmup=50)
        return {replayer.ref(index, "") for index in range(len(replayer))}

    assert sum(ref.ticks for ref in set().union(*map(spans, range(1440, 14_401, 1440)))) <= 1.5 * 50_000
