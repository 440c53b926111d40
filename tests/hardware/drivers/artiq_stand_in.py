"""ARTIQ's timeline, DMA, Fastino and Zotino, as their documentation describes them. Times are in ns."""

from contextlib import contextmanager
from types import SimpleNamespace

FRAME = 392


class Core:
    """The core device and its DMA. A recording starts at time zero, and leaves the cursor where it was."""

    def __init__(self):
        self.now, self.traces, self.trace = 10 * FRAME, {}, None

    def send(self, board, kind, data):
        if self.trace is not None:
            self.trace.append((self.now, board, kind, data))
            return
        assert not board.events or self.now >= board.events[-1][0] + 8, "a collision"
        board.events.append((self.now, kind, data))

    def break_realtime(self):
        self.now += 125_000

    @contextmanager
    def record(self, name):
        before, self.now, self.trace = self.now, 0, []
        yield
        self.traces[name], self.now, self.trace = (self.trace, self.now), before, None

    def get_handle(self, name):
        return self.traces[name]

    def playback_handle(self, handle):
        begun = self.now
        for time, *event in handle[0]:
            self.now = begun + time
            self.send(*event)
        self.now = begun + handle[1]

    def language(self, boards):
        """What `artiq.experiment` has."""
        devices = boards | {"core": self, "core_dma": self}

        class HasEnvironment:
            get_device = staticmethod(devices.__getitem__)

            def __init__(self, parent):
                self.build()

            def setattr_device(self, name):
                setattr(self, name, devices[name])

        return SimpleNamespace(
            HasEnvironment=HasEnvironment,
            now_mu=lambda: self.now,
            at_mu=lambda time: setattr(self, "now", int(time)),
            delay_mu=lambda time: setattr(self, "now", self.now + int(time)),
            **dict.fromkeys(("kernel", "rpc", "TInt32", "TNone", "TStr"), lambda function: function),
        )


class Fastino:
    """A write stages a whole group. At each frame's edge, the enabled channels take what is staged."""

    t_frame = FRAME

    def __init__(self, clock, log2_width):
        self.clock, self.width, self.events = clock, 1 << log2_width, []

    def send(self, kind, *data):
        self.clock.send(self, kind, data)

    def set_dac_mu(self, dac, word):
        self.send("write", dac, [word])

    def set_group_mu(self, dac, pairs):
        assert self.width > 1
        assert dac % self.width == 0
        self.send("write", dac, [int(pair) >> shift for pair in pairs for shift in (0, 16)])

    def set_hold(self, mask):
        self.send("hold", int(mask))

    def update(self, mask):
        self.send("update", int(mask))

    def set_continuous(self, mask):
        self.send("continuous", int(mask))

    def stage_cic(self, rate):
        self.send("rate", rate)

    def apply_cic(self, mask):
        self.send("interpolate", int(mask))

    def frames(self, phase):
        """The words (frames, 32) at the outputs, which begin at word 1234."""
        staged, out, hold, enabled, events = [0] * 32, [1234] * 32, 0, 0, list(self.events)
        for edge in range(phase, int(self.clock.now) + 2 * FRAME, FRAME):
            while events and events[0][0] < edge:
                _, kind, (first, *words) = events.pop(0)
                if kind == "write" and first % self.width == 0:
                    staged[first : first + self.width] = [*words[0], *[0] * 32][: self.width]
                    enabled |= (2**self.width - 1 << first) & ~hold
                hold, enabled = first if kind == "hold" else hold, first if kind == "update" else enabled
            out = [int(staged[k]) & 0xFFFF if enabled >> k & 1 else out[k] for k in range(32)]
            enabled = 0
            yield out


class Zotino:
    """A write takes one SPI transfer, and the DAC is then busy for 1.5 µs. `load` changes all outputs."""

    def __init__(self, clock):
        self.clock, self.events = clock, []

    def write_dac_mu(self, channel, word):
        self.clock.send(self, "write", (channel, int(word)))
        self.clock.now += 808

    def load(self):
        self.clock.send(self, "load", ())
        self.clock.now += 2

    def loads(self):
        """The time of each, and the 32 words that it puts out."""
        staged, free = [1234] * 32, 0
        for time, kind, data in self.events:
            assert time >= free + 1500 * (kind == "load"), "the bus or the DAC is busy"
            if kind == "write":
                staged[data[0]], free = data[1], time + 808
            else:
                yield time, list(staged)
