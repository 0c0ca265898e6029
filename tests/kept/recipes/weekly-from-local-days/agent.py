from zoneinfo import ZoneInfo


class Agent:
    n = 0

    def decide(self, ctx):
        self.n += 1
        zone = ZoneInfo("Europe/Berlin")
        bar = ctx.bars(1, interval="1w")
        shown = [
            f"{b.open_time.astimezone(zone):%m-%d %H:%M} to {b.close_time.astimezone(zone):%m-%d %H:%M} "
            f"open {b.open} close {b.close} volume {b.volume}"
            for b in bar
        ]
        ctx.note(f"asked {ctx.now.astimezone(zone):%a %m-%d %H:%M}; last bar {shown}")
