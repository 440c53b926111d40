"""Units that are slow, and that somebody else has used. Set TRAPWAVE_ALL_FAULTS=1 for many more seeds."""

import os
import random

import pytest

from hardware import Fault
from hardware.simulator import Timing

SEEDS = range(150 if os.environ.get("TRAPWAVE_ALL_FAULTS") else 8)
# A command has a channel's number in place of braces. Those on one line make sense only together.
LEFTOVERS = {
    "tektronix-awg5202": """
        TRIG:SLOP NEG
        TRIG:LEV 4.2
        TRIG:LEV -1
        TRIG:IMP 50
        TRIG:SOUR INT
        SYNC:TYPE SLAV;:SYNC:ENAB ON
        AWGC:ARS ON
        CLOC:JITT ON
        CLOC:SOUR EFIX
        CLOC:SRAT 1e9
        INST:COUP:SOUR ALL
        INST:MODE FGEN
        OUTP:OFF ON
        OUTP{0} ON
        OUTP{0}:SVAL OFF
        OUTP{0}:PATH DCHV;:SOUR{0}:VOLT 4
        SOUR{0}:VOLT:OFFS -1.5
        SOUR{0}:DAC:RES 12
        SOUR{0}:DMOD RZ
        SOUR{0}:SKEW 1e-9
        WLIS:WAV:NEW "w",2400;:SOUR{0}:CASS:WAV "w";:OUTP{0} ON;:AWGC:RUN
        WLIS:WAV:NEW "w",2400;:SOUR{0}:CASS:WAV "w";:SOUR{0}:RMOD TRIG;:OUTP{0} ON;:AWGC:RUN
    """,
    "keysight-33522b": """
        TRIG{0}:SLOP NEG
        TRIG{0}:LEV 0.9
        TRIG{0}:DEL 1e-6
        TRIG{0}:SOUR TIM
        OUTP:TRIG ON;:TRIG{0}:SOUR BUS
        INIT{0}:CONT OFF
        ROSC:SOUR EXT
        OUTP{0} ON
        OUTP{0}:POL INV
        OUTP{0}:MODE GAT
        OUTP{0}:LOAD INF
        SOUR{0}:VOLT 10;:SOUR{0}:VOLT:RANG:AUTO OFF
        SOUR{0}:VOLT:OFFS 3
        SOUR{0}:VOLT:UNIT VRMS
        SOUR{0}:AM:STAT ON
        SOUR{0}:SUM:STAT ON
        SOUR{0}:TRAC INV
        SOUR{0}:VOLT:COUP ON
        SOUR{0}:COMB:FEED CH2
        SOUR{0}:FUNC:ARB:ADV TRIG
        SOUR{0}:BURS:NCYC 3;PHAS 90;MODE GAT
        SOUR{0}:FUNC ARB;:SOUR{0}:BURS:STAT ON;:TRIG{0}:SOUR EXT;:OUTP{0} ON
    """,
    "qdac-ii": """
        SOUR{0}:VOLT 1.7
        SOUR{0}:RANG LOW
        SOUR{0}:FILT DC
        SENS{0}:RANG LOW
        SOUR{0}:VOLT:SLEW 1
        SOUR{0}:DC:DEL 1e-3
        SOUR{0}:VOLT:MODE SWE
        SOUR{0}:LIST:DIR DOWN
        SOUR{0}:LIST:TMOD STEP
        SOUR{0}:LIST:COUN 3
        SYST:CLOC:SOUR EXT
        SOUR{0}:SINE:INIT
        SOUR{0}:TRI:COUN 1;TRIG:SOUR EXT1;:SOUR{0}:TRI:INIT
        SOUR{0}:SQU:COUN 2;TRIG:SOUR INT3;:SOUR{0}:SQU:INIT:CONT ON;:SOUR{0}:DC:MARK:STAR 3
        SOUR{0}:LIST:VOLT 1,-1;:SOUR{0}:VOLT:MODE LIST;:SOUR{0}:DC:TRIG:SOUR EXT2;:SOUR{0}:DC:INIT:CONT ON
    """,
}
LAG = 0.03


def leftovers(model):
    return [line.strip() for line in LEFTOVERS[model].strip().splitlines()]


@pytest.mark.parametrize("model", LEFTOVERS)
def test_nothing_left_behind_survives_an_upload_or_passes_for_the_same_program(lab, model):
    rig, simulator = lab.install(lab.rig(model))
    playlist = lab.playlist(rig, (20,), repeats=True)
    for command in leftovers(model):
        lab.tell(simulator, command.format(2), "NONSENSE")
        assert lab.upload(rig, playlist) is None, command
        assert lab.plays(simulator, playlist), command


@pytest.mark.parametrize("model", LEFTOVERS)
@pytest.mark.parametrize("seed", SEEDS)
def test_an_upload_plays_the_right_waveform_or_tells_the_true_state(lab, monkeypatch, model, seed):
    monkeypatch.setattr("hardware.drivers.model.STATUS_LAG", 2 * LAG)
    chance = random.Random(f"{model} {seed}")
    timing = Timing(
        status=chance.uniform(0, LAG),
        start=chance.choice([0, LAG / 2, LAG, 3600]),
        operation=chance.uniform(0, 0.004),
        reply=chance.uniform(0, 0.0005),
        real_time=True,
    )
    rig, simulator = lab.install(lab.rig(model), timing=timing)
    lengths = (20,) if model == "qdac-ii" else chance.choice([(20,), (20, 30)])
    old, new = (lab.playlist(rig, lengths, repeats=chance.random() < 0.5, seed=k) for k in (0, 1))
    if chance.random() < 0.5 and timing.start < 1:
        assert lab.upload(rig, old) is None
    for command in chance.sample(leftovers(model), 6):
        for single in command.format(chance.choice([1, 2])).split(";:"):
            lab.tell(simulator, single)
            simulator.settle()
    simulator.trigger()
    if faulty := chance.random() < 0.5:
        kind = chance.choice(["late", "lose", "drop", "refuse", "ignore"])
        simulator.inject(Fault(kind, chance.randrange(400), seconds=chance.uniform(0, 0.5)))
    since = len(simulator.commands)

    troubled = faulty or timing.start > 1
    message = lab.upload(rig, new, timeout=0.25 if troubled else 5.0)
    assert troubled or message is None
    simulator.settle()
    print("outcome:", message.splitlines()[-1].strip() if message else "plays")
    if message is None:
        for part in range(len(new.parts)):
            assert lab.plays(simulator, new, part)
    elif "awg: unchanged" in message:
        assert not lab.writes(simulator, since)
    else:
        # A busy computer can miss the short time-out, and the stop is then sent unconfirmed.
        assert "awg: not armed" in message or "awg: state unknown" in message
        assert not simulator.armed
        if "holding its level" in message:
            assert all(abs(simulator.level(channel)) < 10 for channel in (1, 2))
