"""Two labs' scripts that run `trapwave tune` on one folder, of which one dies at a chosen file operation."""

import io
import json
import multiprocessing
import os
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

import waveforms
from waveforms.cli import app
from waveforms.files.inputs.readings import read_readings, rounds_in
from waveforms.files.outputs.tuning_state import read_state

KILLED = 9
# About as many as one round makes, from the lock to the blank table.
_OPERATIONS = 150


def fill_in(result, lab, table):
    """Write the `table` of readings for the round that a command's JSON `result` asks for."""
    probes = [waveforms.load_program(Path(place, "program.npz")) for place in result["probes"]]
    header, *rows = Path(result["readings"]).read_text().splitlines()
    readings = np.reshape(lab.measure(probes), (2, -1)).T
    filled = (f"{row[:-1]}{quanta},{sigma}" for row, (quanta, sigma) in zip(rows, readings, strict=True))
    Path(table).write_text("\n".join([header, *filled]))
    return table


def play_a_round(experiment, folder, name, noise, fatal_operation):
    """What the commands say goes to `name`.log beside the folder, as it is said."""
    countdown = [-1]

    def die_in_time(event, arguments):
        is_change = event in ("os.rename", "os.mkdir", "os.remove", "os.rmdir", "shutil.copymode") or (
            event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        )
        if is_change and str(folder) in str(arguments[0]):
            countdown[0] -= 1
            if countdown[0] == 0:
                os._exit(KILLED)

    def tune(*options):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(log):
            app(
                ["tune", str(experiment), "--out", str(folder), "--json", "--no-report", *options],
                standalone_mode=False,
            )
        return json.loads(out.getvalue())

    sys.addaudithook(die_in_time)
    with (folder.parent / f"{name}.log").open("w", buffering=1) as log:
        result = tune()
        if result["status"] == "ok" and not result["finished"]:
            lab = waveforms.SimulatedLab(experiment, 2, share=noise)
            table = fill_in(result, lab, folder.parent / f"{name}.csv")
            countdown[0] = fatal_operation or -1
            tune("--readings", str(table))


def kill_at_random(experiment, place, kills, seed):
    """Returns how many writers died and how many rounds were acknowledged, having found each of those."""
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    context, random = multiprocessing.get_context(method), np.random.default_rng(seed)
    context.set_forkserver_preload([__name__, "waveforms.studies.tuning.simulated_lab"])
    folder, died, acknowledged = place / "tuning-0", 0, []
    for attempt in range(kills):
        # Most of the risk lies in the first few operations, which save the readings.
        fatal = int(_OPERATIONS ** random.random())
        names = {f"killed-{attempt}": (0.1, fatal), f"other-{attempt}": (0.11, None)}
        writers = [
            context.Process(target=play_a_round, args=(experiment, folder, name, *how))
            for name, how in names.items()
        ]
        for writer in writers:
            writer.start()
        for writer in writers:
            writer.join()
        assert [writer.exitcode for writer in writers] in ([KILLED, 0], [0, 0])
        died += writers[0].exitcode == KILLED
        said = "".join((place / f"{name}.log").read_text() for name in names)
        acknowledged += [(folder, table) for table in re.findall(r"Saved the readings in (.*)\.\n", said)]
        for kept_in, table in acknowledged:
            (number,) = map(int, rounds_in(table))
            kept = read_state(kept_in).rounds[number - 1]
            assert np.array_equal(read_readings(table, number, *kept.quanta.shape), [kept.quanta, kept.sigma])
        if (folder / "best").exists():
            folder = place / f"tuning-{attempt + 1}"
    assert waveforms.Tuner(experiment, folder=folder).best().summary["status"] == "ok"
    return died, len(acknowledged)
