"""What a release has promised stays. `released/` holds the `surface` of each release, and is never edited."""

import inspect
import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest
import typer

import calibrations
import hardware
import waveforms
from waveforms.cli import app
from waveforms.examples import EXAMPLE_FOLDER

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
STORED = Path(__file__).parent / "waveforms" / "files" / "stored" / "format-1"
SCHEMAS = ("experiment", "calibration", "rig", "geometry", "convention")


def parameters(function):
    """Each as [name, its position or None, whether it is required]."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [
            element.name,
            None if element.kind is element.KEYWORD_ONLY else place,
            element.default is element.empty,
        ]
        for place, element in enumerate(listed)
        if element.kind not in (element.VAR_KEYWORD, element.VAR_POSITIONAL)
    ]


def python_names():
    design = waveforms.design_rotation(2, 5)
    evolution = waveforms.evolve(design)
    returned = {"Evolution": evolution, "NumberState": evolution.number_state(1, 0)}
    returned |= {
        "CoherentState": evolution.coherent_state(1, 0),
        "ThermalState": evolution.thermal_state(1, 0),
    }
    owners = {name: type(value) for name, value in returned.items()}
    for package in (waveforms, calibrations, hardware):
        owners |= {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
    found = {}
    for name, owner in owners.items():
        found[name] = [] if name in returned else parameters(owner)
        if inspect.isclass(owner) and not issubclass(owner, Exception):
            members = {
                *dir(owner),
                *(element.name for element in (fields(owner) if is_dataclass(owner) else ())),
            }
            for member in sorted(
                element for element in members - set(dir(tuple)) if not element.startswith("_")
            ):
                value = getattr(owner, member, None)
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    return found


def commands(command=None, name="trapwave"):
    command = command or typer.main.get_command(app)
    found = {
        name,
        *(
            f"{name} {option}"
            for element in command.params
            for option in element.opts + element.secondary_opts
        ),
    }
    for element, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{name} {element}")
    return found


def keys(content, path):
    if isinstance(content, list):
        return {key for item in content for key in keys(item, path)}
    if not isinstance(content, dict):
        return set()
    return {
        key
        for name, element in content.items()
        for key in {f"{path}.{name}", *keys(element, f"{path}.{name}")}
    }


def json_keys(trapwave, folder):
    experiment, out = STORED / "experiment.yaml", ("--out", folder / "out", "--no-report")
    repulsive = folder / "repulsive.yaml"
    protocol = {"kind": "rotation", "frequencies": ["300 kHz", "1.5 MHz"], "duration": "0.53 us"}
    rig = {"calibration": str(STORED / "trap.yaml"), "rig": str(STORED / "rig.yaml")}
    repulsive.write_text(json.dumps({"ion": "40Ca+", "protocol": protocol, **rig}), encoding="utf-8")
    calls = {
        "run": ("run", experiment, *out),
        "check": ("check", experiment, folder / "out" / "awg.csv"),
        "refused": ("run", repulsive, *out),
        "error": ("run", folder / "absent.yaml"),
        "design": ("design", "--ratio", 2, "--duration", 5),
        "show": ("calibration", "show", STORED / "trap.yaml"),
        "geometry": ("calibration", "geometry", EXAMPLE_FOLDER / "geometry.yaml", "--out", folder / "t.yaml"),
    }
    found = set()
    for name, call in calls.items():
        found |= keys(json.loads(trapwave(*call, "--json").stdout), name)
    for name in SCHEMAS:
        schema = json.loads(trapwave("schema", name).stdout)
        for entry in (schema, *schema.get("$defs", {}).values()):
            found |= {f"{name} file: {key}" for key in entry.get("properties", ())}
    return found


def surface(trapwave, folder):
    return {
        "python": python_names(),
        "commands": sorted(commands()),
        "json": sorted(json_keys(trapwave, folder)),
    }


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def test_every_call_of_a_release_still_fits(released):
    today = python_names()
    assert set(released["python"]) <= set(today)
    for name, before in released["python"].items():
        places = {element: place for element, place, _ in today[name]}
        assert all(element in places and place in (None, places[element]) for element, place, _ in before), (
            name
        )
        required = {element for element, _, needed in before if needed}
        assert {element for element, _, needed in today[name] if needed} <= required, name


def test_every_command_and_option_of_a_release_is_there(released):
    assert set(released["commands"]) - commands() == set()


def test_every_json_key_of_every_release_is_there(trapwave, tmp_path):
    promised = {key for path in RELEASES for key in json.loads(path.read_text(encoding="utf-8"))["json"]}
    assert promised - json_keys(trapwave, tmp_path) == set()


def test_a_copy_of_the_released_scan_script_still_builds():
    turn = {"kind": "rotation", "frequencies": ["300 kHz", "1.5 MHz"], "duration": "2.65 us"}
    base = waveforms.build(EXAMPLE_FOLDER / "experiment.yaml", {"protocol": [turn, "wait", "return"]})
    assert base.rebuild(duration="3 us").summary["total_error"] < 1e-6
