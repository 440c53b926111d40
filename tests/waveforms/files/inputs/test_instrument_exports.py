"""Every file here holds one RC filter at 900 kHz, with no delay unless a test adds one."""

from pathlib import Path

import numpy as np
import pytest

from waveforms import InputError, load_rig
from waveforms.files.inputs.rig_file import read_rig, rig_source

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIELD = Path(__file__).parents[3] / "field_inputs" / "responses"
RATE = 2 * np.pi * 9e5
TIME = np.arange(-50, 150) * 1e-8
HERTZ = np.geomspace(1e3, 2e7, 44)
H = 1 / (1 + 1j * HERTZ / 9e5)


def rise(time):
    return -np.expm1(-RATE * time.clip(0))


SERIES = {
    "trace": {"t": TIME, "us": 1e6 * TIME, "v": rise(TIME), "mv": 1e3 * rise(TIME), "u": 1.0 * (TIME > 0)},
    "sweep": {
        **{"f": HERTZ, "mhz": HERTZ / 1e6, "ghz": HERTZ / 1e9, "mag": np.abs(H), "re": H.real, "im": H.imag},
        **{"db": 20 * np.log10(np.abs(H)), "dbm": 20 * np.log10(np.abs(H)) - 16},
        **{"deg": np.angle(H, deg=True), "rad": np.angle(H)},
    },
}


def export(series, head, row, foot=""):
    """`head`, and then `row` filled in for each point. A list as `head` goes to the left of the rows."""
    columns = SERIES[series]
    points = [dict(zip(columns, entry, strict=True)) for entry in zip(*columns.values(), strict=True)]
    rows = [row.format(n=n, **{k: f"{x:.8e}" for k, x in entry.items()}) for n, entry in enumerate(points)]
    if isinstance(head, list):
        return "\n".join(entry.replace("@", (head + [",,"] * n)[n]) for n, entry in enumerate(rows))
    return "\n".join([head, *rows, foot])


def rig(path, kind, **keys):
    line = {"channel": "dac.1", "filters": {"kind": f"{kind}_response", "file": path, **keys}}
    dac = {"model": "generic", "channels": 1, "bits": 16, "range": "10 V"}
    return {"sample_rate": "50 MS/s", "instruments": {"dac": dac}, "lines": {"a": line}}


def warnings_of_the_pole(path, kind, delay=0.0, **keys):
    reading = read_rig(rig_source(rig(path, kind, **keys)))
    (line,) = reading.rig.lines
    assert (line.filter.poles, line.filter.zeros) == (pytest.approx([-RATE], rel=1e-3), ())
    assert line.delay == pytest.approx(delay, abs=2e-10)
    return reading.warnings


FIELD_CASES = [
    ("keysight.csv", "step", {}),
    ("tektronix-tds.csv", "step", {}),
    ("rigol.csv", "step", {}),
    ("tektronix-mso.csv", "step", {"column": "CH2"}),
    ("tektronix-mso.csv", "step", {"reference": "ch1"}),
    ("ltspice-transient.txt", "step", {"column": "V(out)"}),
    ("ltspice-transient.txt", "step", {"column": "out", "reference": "V(in)"}),
    ("line.s2p", "frequency", {}),
    ("line.s2p", "frequency", {"column": "S21"}),
    ("ltspice-ac.txt", "frequency", {}),
    ("digilent-bode.csv", "frequency", {}),
    ("digilent-bode.csv", "frequency", {"column": "Channel 2 Magnitude (dB)"}),
    ("digilent-bode.csv", "frequency", {"column": 2, "reference": "channel 1"}),
]


@pytest.mark.parametrize(("name", "kind", "keys"), FIELD_CASES)
def test_files_from_the_field(name, kind, keys):
    assert warnings_of_the_pole(FIELD / name, kind, **keys) == ()


@pytest.mark.parametrize(
    ("name", "columns"),
    [("tektronix-mso.csv", "`CH1`, `CH2`"), ("ltspice-transient.txt", "`V.in.`, `V.out.`")],
)
def test_several_signals_are_listed(name, columns):
    with pytest.raises(InputError, match=f"{columns}.*`column:`"):
        load_rig(rig(FIELD / name, "step"))


def test_siglents_horizontal_units_are_those_of_its_screen():
    (line,) = load_rig(rig(FIELD / "siglent.csv", "step")).lines
    assert line.filter.poles == pytest.approx([-2 * np.pi * 159.2e3], rel=1e-3)


def test_one_bad_phase_is_named_and_left_out():
    (warning,) = warnings_of_the_pole(FIELD / "one-bad-phase.csv", "frequency")
    assert "phase in one-bad-phase.csv at 60000 Hz" in warning


def test_a_trigger_on_the_output_is_named():
    (warning,) = warnings_of_the_pole(FIELD / "triggered-on-output.csv", "step")
    assert "trigger is on the output" in warning


LECROY = "LECROYHDO6104,1,Waveform\nSegments,1,SegmentSize,200\nSegment,TrigTime,TimeSinceSegment1\n"
SIGLENT = "Record Length,Analog:200\nSample Interval,CH1:1.0E-08\nSource,CH1\nHorizontal Scale, 0.0000002\n"
DPO = ['"Record Length",200,"Points"', '"Sample Interval",1e-8,s', '"Trigger Point",50,"Samples"']
TRACES = {
    "lecroy": (LECROY + "#1,01-Jan-2025 10:00:00,0   \nTime,Ampl", "{t},{v}"),
    "lecroy, spaces": (LECROY.replace(",", " ") + "#1 01-Jan-2025 10:00:00 0\nTime Ampl", "{t} {v}"),
    "siglent": (SIGLENT + "Second,Value", "{t},{v}"),
    "siglent, volts": (SIGLENT + "Second,Volt", "{t},{v}"),
    "siglent, channels": ("Source,CH1,CH2\nSecond,Volt,Volt", "{t},{u},{v}"),
    "siglent, screen in ns": ("Horizontal Units,ns\n" + SIGLENT + "Second,Value", "{t},{v}"),
    "picoscope": ("Time,Channel A\n(us),(mV)\n", "{us},{mv}"),
    "picoscope, german": ("Zeit;Kanal A\n(µs);(V)\n", "{us};{v}"),
    "keysight, channels": ("x-axis,1,2\nsecond,Volt,Volt\n-5.1E-07,,", "{t},{u},{v}", "1.5E-06,1,"),
    "keysight infiniium": ("Revision:,0\nPoints:,200\nXUnits:,second\nYUnits:,Volt\nData:,", "{t},{v}"),
    "rigol, channels": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-5e-07,1e-08", "{n},{u},{v},"),
    "rigol, no counter": ("CH1,Start,Increment,\nVolt,-5e-07,1e-08", "{v},"),
    "rigol, seconds": ("X,CH1,\nSecond,Volt,", "{t},{v},"),
    "rigol mso": ("Time(s),CH1V", "{t},{v}"),
    "rigol dho": ("CH1V,t0 =-5.0e-07, tInc = 1.0e-08,", "{v},,"),
    "tektronix dpo": (DPO, "@,{t},{v}"),
    "tektronix tbs": ("Horizontal Units,S,,Horizontal Units,S\nTIME,CH1,,TIME,CH2", "{t},{u},,{t},{v}"),
    "rohde & schwarz": ("in s,C1 in V", "{t},{v}"),
    "moku": ("% Moku:Go Oscilloscope\n% Time span 2 us\n% Time (s), Channel A (V)", "{t}, {v}"),
    "ltspice, one step": ("time\tV(n001)\nStep Information: R=1K  (Run: 1/1)", "{t}\t{v}"),
    "capitals": ("TIME [S],VOLTAGE [V]", "{t},{v}"),
    "suffixes": (",time_us,response_mv", "{n},{us},{mv}"),
    "slashes": ("t/µs U/V", "{us} {v}"),
}


@pytest.mark.parametrize("name", TRACES)
def test_other_oscilloscopes(write, name):
    layout = TRACES[name]
    text = export("trace", *layout)
    text = text.replace(".", ",") if "german" in name else text
    keys = {"column": "CH2"} if "{u}" in layout[1] else {}
    assert warnings_of_the_pole(write("a.csv", text), "step", **keys) == ()


def test_settings_beside_two_traces_and_beside_a_header(write):
    lines = (FIELD / "tektronix-tds.csv").read_text(encoding="utf-8").splitlines()
    both = [line[: line.rindex(",", 0, -1)] + ",0.5,," + line.replace("CH1", "CH2") for line in lines]
    assert warnings_of_the_pole(write("a.csv", "\n".join(both)), "step", column="CH2") == ()
    head = "Record Length,200,,Source,CH1\nSample Interval,CH1:0.00000001,,Second,Volt"
    assert warnings_of_the_pole(write("a.csv", export("trace", head, ",,,{t},{v}")), "step") == ()


MOKU = "% Moku:Lab Frequency Response Analyzer\n% Frequency (Hz), " + ", ".join(
    f"Channel {k} {part}" for k in (1, 2) for part in ("Magnitude (dBm)", "Phase (deg)")
)
VERSION_2 = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2\n[Number of Frequencies] 44\n"
SWEEPS = {
    "suffixes.csv": ("frequency_hz,gain_db,phase_deg", "{f},{db},{deg}"),
    "capitals.csv": ("FREQ [MHZ];MAG;PHASE [RAD]", "{mhz};{mag};{rad}"),
    "keysight.csv": (
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
        "{n}, {f}, 0.2, {db}, {deg}",
    ),
    "siglent.csv": (
        "Bode Data\nNumber of Points,44\nFrequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg)",
        "{f},{db},{deg}",
    ),
    "digilent.csv": (
        "#Digilent\nFrequency (Hz),Channel 1 Gain (X),Channel 2 Gain (X),Channel 2 Phase (deg)",
        "{f},1,{mag},{deg}",
    ),
    "pna.csv": (
        "!CSV A.01.01\n\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)",
        "{f},-20,5,{db},{deg}",
        "END\n",
    ),
    "dashes.csv": ("Frequency （Hz）,Gain (dB),Phase (deg)\n-,-,-", "{f},{db},{deg}"),
    "complex.csv": ("Freq(Hz),S21(REAL),S21(IMAG)", "{f},{re},{im}"),
    "znb.csv": ("freq[Hz];re:Trc1_S21;im:Trc1_S21;", "{f};{re};{im};"),
    "cartesian.txt": ("Freq.\tV(out)", "{f}\t{re},{im}"),
    "defaults.s2p": ("#", "{ghz} 0 0 {mag} {deg} 0 0 0 0 ! one way"),
    "noise.S2P": ("# hz s ri r 50.0", "{f}\t0 0 {re} {im}\n 0 0 0 0", "1e3 1 0.5 20 0.3"),
    "renamed.txt": ("# MHz S DB R 50", "{mhz} -9 0 {db} {deg} -90 0 -9 0"),
    "by-row.ts": (
        VERSION_2 + "[Two-Port Data Order] 12_21\n[Reference]\n50 50\n[Network Data]",
        "{f} 0 0 0 0 {re} {im} 0 0",
        "[End]",
    ),
    "lower.s2p": (VERSION_2 + "[Matrix Format] Lower\n[Network Data]", "{f} 0 0\n{re} {im} 0 0"),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_other_analysers(write, name):
    assert warnings_of_the_pole(write(name, export("sweep", *SWEEPS[name])), "frequency") == ()


def test_one_of_several_sweeps_and_its_reference(write):
    ports = export("sweep", "# Hz S RI", "{f} 0 0 0 0 0 0\n0 0 0 0 0 0\n{re} {im} 0 0 0 0")
    assert warnings_of_the_pole(write("a.s3p", ports), "frequency", column="S31") == ()
    moku = write("a.csv", export("sweep", MOKU, "{f}, -16, 0, {dbm}, {deg}"))
    assert warnings_of_the_pole(moku, "frequency", column="Channel 2") == ()
    source = 0.3 * np.exp(-2j * np.pi * HERTZ * 4e-8) / (1 + 1j * HERTZ / 5e6)
    cells = [
        [f"({20 * np.log10(abs(z)):e}dB,{np.angle(z, 1):e}°)" for z in entry]
        for entry in (source, source * H)
    ]
    rows = ["\t".join(row) for row in zip(map(str, HERTZ), *cells, strict=True)]
    spice = write("a.txt", "\n".join(["Freq.\tV(in)\tV(out)", *rows]), "utf-16-le")
    assert warnings_of_the_pole(spice, "frequency", reference="V(in)") == ()


def columns(header, *values):
    return "\n".join([header, *(",".join(f"{x:.8e}" for x in row) for row in zip(*values, strict=True))])


@pytest.mark.parametrize("edge", [2e-8, 3e-7])
def test_a_reference_takes_out_the_trigger_and_the_rise_of_the_input(write, tmp_path, edge):
    def ramp(time):
        return (time.clip(0) - rise(time) / RATE) / edge

    time = np.arange(-400, 1100) * 2e-9
    start = time + 3.14e-7
    source, output = 2 * (start / edge).clip(0, 1), 2 * (ramp(start - 3e-8) - ramp(start - 3e-8 - edge))
    both = write("a.csv", columns("time [s],in [V],out [V]", time, source, output))
    assert "trigger" in read_rig(rig_source(rig(both, "step", column="out", order=1))).warnings[0]
    assert warnings_of_the_pole(both, "step", 3e-8, reference="in") == ()
    first, second = (
        write(name, columns("Time,Ampl", time, entry))
        for name, entry in (("C1.csv", source), ("C2.csv", output))
    )
    assert warnings_of_the_pole(second, "step", 3e-8, reference=str(first)) == ()
    assert read_rig(rig_source(rig(second, "step", reference=str(first)))).files == (second, first)


def test_a_time_that_counts_from_the_start_of_the_record(write):
    path = write("a.csv", columns("time [s],in [V],out [V]", TIME - TIME[0], TIME > 0, rise(TIME)))
    (warning,) = warnings_of_the_pole(path, "step", 5e-7, column="out")
    assert "`reference:`" in warning
    assert warnings_of_the_pole(path, "step", reference="in") == ()


def test_a_sweep_that_leads_its_input(write):
    text = columns("f [Hz],gain,phase [rad]", HERTZ, np.abs(H), np.angle(H) + 2 * np.pi * HERTZ * 2e-8)
    (warning,) = warnings_of_the_pole(write("a.csv", text), "frequency", -2e-8)
    assert "20 ns before its input" in warning


PLAIN = ("time [s],a [V]", "{t},{v}")
ROW = "{f} 0 0 {db} {deg} 0 0 0 0"


@pytest.mark.parametrize(
    ("name", "layout", "keys", "cause"),
    [
        ("a.csv", ("time,voltage", "{t},{v}"), {}, "needs a unit"),
        ("a.csv", ("time,V(volts)", "{us},{v}"), {}, "needs a unit"),
        ("a.csv", ("Horizontal Units,s\nTIME [us],CH1", "{us},{v}"), {}, "line 1: .*`s` here, but in `us`"),
        (
            "a.csv",
            ("Sample Interval,CH1:1e-8\nHorizontal Units,us\nTIME,CH1", "{t},{v}"),
            {},
            "1e-14 s apart",
        ),
        ("a.csv", ("Sample Interval,1e-8\nTIME,CH1", "{us},{v}"), {}, "line 1: .*1e-08 s.*0.01 s apart"),
        ("a.csv", ("time [us],CH1\ns,V", "{us},{v}"), {}, "two units, `us` and `s`"),
        ("a.csv", ("time [s],a [V]\n-6e-7,0\n-5.5e-7,", "{t},{v}"), {}, "line 3.*empty"),
        ("a.csv", (*PLAIN, "2e-6,∞"), {}, "line 202.*not a"),
        ("a.csv", PLAIN, {"column": "b"}, "no column `b`.*`a`"),
        ("a.csv", PLAIN, {"column": "a", "reference": "A"}, "both `column` and `reference`"),
        ("a.csv", ("time [s],a,b", "{t},0,{v}"), {"reference": "a"}, "reference shows no step"),
        ("a.csv", ("X,CH1\nSequence,Volt", "{n},{v}"), {}, "no column `time`"),
        ("a.txt", ("time\tV(a)\nStep Information: 1", "{t}\t{v}", "Step Information: 2"), {}, "second run"),
        ("a.trc", ("WAVEDESC\0", "{t}"), {}, "LeCroy.*Export"),
        ("a.s2p", ("# Hz S DB", "{t}"), {}, "kind: frequency_response"),
        ("a.s2p", ("! no options", ROW), {}, "Add one such as"),
        ("a.s2p", ("# Hz S MA R 50", ROW), {}, "line 2: .*write DB"),
        ("a.s2p", ("# Hz Z DB R 50", ROW), {}, "Save S parameters"),
        ("a.s2p", ("# Hz S DB R 50", ROW, "3e7 0 0 1"), {}, "line 4[56]: .*not 9"),
        ("a.s2p", (VERSION_2 + "[Network Data]", ROW, "3e7" + " 0" * 8), {}, "has 45 frequencies"),
        ("a.s1p", ("# Hz S DB R 50", "{f} {db} {deg}"), {}, "only a reflection"),
        ("a.csv", (MOKU, "{f}, -16, 0, {dbm}, {deg}"), {}, "`Channel 1`, `Channel 2`"),
        ("a.csv", ("f [Hz],gain [dB],phase", "{f},{db},{deg}"), {}, "angle needs a unit"),
        ("a.csv", ("f [Hz],gain [dB],theta", "{f},{db},{deg}"), {}, "may be the phase"),
        ("a.csv", ("frequency_hz [kHz],gain [dB]", "{f},{db}"), {}, "`Hz`.*`kHz`"),
    ],
)
def test_a_doubtful_export_names_the_cause(write, name, layout, keys, cause):
    series, kind = ("sweep", "frequency") if "{f}" in layout[1] else ("trace", "step")
    with pytest.raises(InputError, match=cause):
        load_rig(rig(write(name, export(series, *layout)), kind, **keys))
