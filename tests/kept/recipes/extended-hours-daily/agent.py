from zoneinfo import ZoneInfo


class Agent:
    n = 0

    def decide(self, ctx):
        self.n += 1
        ny = ZoneInfo("America/New_York")
        bar = ctx.bars(1, interval="1d")
        shown = [
            f"{b.open_time.astimezone(ny):%m-%d %H:%M} to {b.close_time.astimezone(ny):%m-%d %H:%M} "
            f"open {b.open} close {b.close} volume {b.volume}"
            for b in bar
        ]
        ctx.note(f"asked {ctx.now.astimezone(ny):%a %m-%d %H:%M}; last bar {shown}")
