"""Models by name: the built-in ones, those registered by a script, and those of installed packages."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from hardware.drivers.driver import Driver
from hardware.drivers.fastino import Fastino
from hardware.drivers.generic import Generic
from hardware.drivers.keysight.driver import TrueformDriver
from hardware.drivers.keysight.model import PRODUCTS, Trueform
from hardware.drivers.model import Model
from hardware.drivers.qdac.driver import Qdac2Driver
from hardware.drivers.qdac.model import NAMES, Qdac2
from hardware.drivers.tektronix.driver import Awg5200Driver
from hardware.drivers.tektronix.model import Awg5200
from hardware.drivers.zotino import Zotino
from hardware.errors import RigError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINT_GROUP = "trapwave.models"


def _driven(model: Model, driver: Callable[..., Driver]) -> Model:
    model._make_driver = partial(driver, model)
    return model


_models: dict[str, Model] = {
    model.name: model
    for model in (
        Generic(),
        Fastino(),
        Zotino(),
        *(_driven(Awg5200(channels), Awg5200Driver) for channels in (2, 4, 8)),
        *(
            _driven(Trueform(product, channels, max_rate), TrueformDriver)
            for products, max_rate in PRODUCTS.items()
            for channels, product in enumerate(products, 1)
        ),
        *(_driven(Qdac2(name), Qdac2Driver) for name in NAMES),
    )
}


def register_model(model: Model) -> None:
    """Lets rigs use `model` by its name. A name cannot be taken over by another model."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected an instance of a subclass of hardware.Model, not {model!r}.")
    # A notebook cell that runs twice defines the same class anew.
    taken = type(_models.get(model.name.lower(), model))
    if (taken.__module__, taken.__qualname__) != (type(model).__module__, type(model).__qualname__):
        raise ValueError(f"There is already a model called '{model.name}'. Choose another name.")
    _models[model.name.lower()] = model


def get_model(name: str) -> Model:
    """The model called `name`, in any case. Installed packages are searched only for an unknown name."""
    wanted = name.lower()
    if wanted not in _models:
        _models[wanted] = _installed_model(name)
    return _models[wanted]


def model_names() -> tuple[str, ...]:
    """Every name that a rig may use."""
    return tuple(sorted({*_models, *_entry_points()}))


def _entry_points() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    return {entry.name.lower(): entry for entry in entry_points(group=ENTRY_POINT_GROUP)}


def _installed_model(name: str) -> Model:
    entry = _entry_points().get(name.lower())
    if entry is None:
        names = model_names()
        near = [n for n in names if name.lower() in n] or difflib.get_close_matches(name.lower(), names, n=2)
        hint = f" Did you mean {' or '.join(near)}?" if near else ""
        raise RigError(f"There is no model '{name}'.{hint} The models are {', '.join(names)}.", ("model",))
    try:
        found = entry.load()
        model = found() if isinstance(found, type) else found
    except Exception as error:
        raise RigError(
            f"The model '{name}' failed to load from {entry.value}: {error}. Reinstall its package.",
            ("model",),
        ) from error
    if not isinstance(model, Model):
        raise RigError(f"{entry.value} is not a hardware.Model. Mend the entry point '{name}'.", ("model",))
    return model
