"""The terms of one well at the RF null, which are to be made exactly, and the voltages that make them.

The terms are A v + b for the channel voltages v. Of all v that give the wanted terms, it takes the one with
the least sum of squared electrode voltages.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.constants import hbar

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.errors import CalibrationError, UnreachableError
from calibrations.inversion import SLIGHT_ASYMMETRY, ranked_inverse, row_scales, usable_voltages
from calibrations.secular import secular_curvature
from calibrations.solver import Solver
from calibrations.wiring import Wiring

_PUSH, _IN_PLANE, _COUPLING = [0, 1, 2], [3, 4, 5], [6, 7]
# Shares of the target's curvature.
_EXACT = 1e-4
_NEGLIGIBLE_COUPLING = 1e-3


class VoltageMap:
    """The affine map from channel voltages to the eight terms that matter at the ion, and its inverse.

    terms = `response` (8, channels) @ volts + `baseline` (8,). They are the push at the null along x, y and z
    (m/s²; the acceleration is minus the push), then the secular M11, M12 and M22 in `plane`, then the
    couplings M13 and M23 to the third axis (rad²/s²).

    Without limits or a push, volts = `volts_at_zero` + `volts_per_curvature` (channels, 3) @ (M11, M12, M22),
    and the third axis has the curvature `third_at_zero` + `third_per_curvature` (3,) @ (M11, M12, M22).

    `freedom` (channels, k) is an orthonormal basis of the directions that the calibration knows, and `spare`
    (channels, j) spans those of them that change none of the terms.
    """

    def __init__(
        self, calibration: Calibration, ion: Ion, wiring: Wiring, plane: tuple[int, int] = (0, 1)
    ) -> None:
        if wiring.electrodes != calibration.electrodes:
            raise CalibrationError("The wiring must list the calibration's electrodes, in the same order.")
        if tuple(plane) not in {(i, j) for i in range(3) for j in range(3) if i != j}:
            raise CalibrationError(f"The plane needs two different axes out of 0, 1 and 2, not {plane}.")
        self.calibration, self.ion, self.wiring, self.plane = calibration, ion, wiring, plane
        first, second = plane
        self.third = third = 3 - first - second
        self._entries = [first, first, second, first, second], [first, second, second, third, third]

        per_volt, stray = self._secular_curvatures()
        self._curvature_per_volt = np.tensordot(wiring.gains.T, per_volt, axes=1)
        self._curvature_at_zero = stray + np.tensordot(wiring.offsets, per_volt, axes=1)
        electrodes = self._terms(calibration.gradient, per_volt).T
        self.response = electrodes @ wiring.gains
        self.baseline = self._terms(calibration.stray_gradient, stray) + electrodes @ wiring.offsets
        self._scales = np.concatenate([row_scales(electrodes[:3]), row_scales(electrodes[3:])])

        usable = usable_voltages(wiring, calibration.span)
        inverse, spare = ranked_inverse(self.response @ usable.basis, self._scales)
        self.freedom, self.spare = usable.freedom, usable.basis @ spare
        self.spare[np.abs(self.spare) < 1e-12 * np.abs(self.spare).max(initial=0)] = 0
        self._inverse = usable.basis @ inverse
        self._idle = self.terms(usable.origin)
        self._shortfall = self.response @ self._inverse - np.eye(8)

        self.volts_per_curvature = self._inverse[:, _IN_PLANE]
        self.volts_at_zero = usable.origin - self._inverse @ self._idle
        self.third_per_curvature = self._curvature_per_volt[:, third, third] @ self.volts_per_curvature
        self.third_at_zero = float(self.curvature(self.volts_at_zero)[third, third])

    def terms(self, channel_volts: Array) -> Array:
        """The eight terms (..., 8) that voltages (..., channels) make."""
        return channel_volts @ self.response.T + self.baseline

    def curvature(self, channel_volts: Array) -> Array:
        """The secular curvature (..., 3, 3), in rad²/s² and lab axes, that voltages (..., channels) make."""
        return np.tensordot(channel_volts, self._curvature_per_volt, axes=1) + self._curvature_at_zero

    @cached_property
    def has_fixed_trace(self) -> bool:
        """Whether the channels can turn and stretch the in-plane curvature, but not change its trace."""
        effects = self._shortfall[:, _IN_PLANE] @ [[1, 1, 0], [0, 0, 1], [1, -1, 0]]
        trace, *others = (np.abs(effects) / self._allowed(1.0)[:, None]).max(axis=0) > 1
        return bool(trace and not any(others) and not self.calibration.unknown)

    def makeable(self, curvature: Array) -> Array:
        """`curvature` (..., 2, 2), with the one trace that the channels can make if it is fixed."""
        if not self.has_fixed_trace:
            return curvature
        weighted = self._shortfall / self._allowed(1.0)[:, None]
        # A stray field that no channel can null must not be set against the trace.
        change = (_target(curvature, None) - self._idle)[..., _IN_PLANE] @ weighted[:, _IN_PLANE].T
        per_trace = weighted[:, _IN_PLANE] @ [1, 0, 1]
        return curvature - (change @ per_trace / (per_trace @ per_trace))[..., None, None] * np.eye(2)

    def unbounded(self, curvature: Array, *, push: Array | None = None) -> Array:
        """The voltages (n, channels) for `curvature` (n, 2, 2) and `push` (n, 3), whatever the limits.

        Of all that make the target, they have the least norm on the electrodes. Raises `UnreachableError` if
        there are none.
        """
        target = _target(curvature, push)
        self._require_reachable(target.reshape(-1, 8))
        volts = target @ self._inverse.T
        volts += self.volts_at_zero
        return volts

    def solve(
        self, curvature: Array, *, push: Array | None = None, time: Array | None = None, margin: float = 0.0
    ) -> Array:
        """As `unbounded`, but inside the wiring's limits, and inside its slew limits if `time` (n,) is given.

        The share `margin` of each limit is left unused where that is possible. Raises `LimitError` only if no
        voltages inside the full limits make the target.
        """
        return self.solver(self.unbounded(curvature, push=push)).solve(time=time, margin=margin)

    def solver(self, volts: Array) -> Solver:
        """For the voltages that make the same terms as `volts` (..., channels)."""
        return Solver(self.wiring, volts, self.spare)

    def warnings(self, curvature: Array, *, push: Array | None = None) -> tuple[str, ...]:
        """The fields and couplings that are left over with this target, where they are not negligible."""
        target = _target(curvature, push).reshape(-1, 8)
        left = np.abs((target - self._idle) @ self._shortfall.T).max(axis=0)
        softest, stiffest = np.sort(np.abs(np.linalg.eigvalsh(target[0, [3, 4, 4, 5]].reshape(2, 2))))
        # A push is negligible if it moves the ion by less than the width of its ground state.
        negligible = np.full(8, _NEGLIGIBLE_COUPLING * stiffest)
        negligible[_PUSH] = np.sqrt(hbar / (2 * self.ion.mass)) * softest**0.75
        listed = ", ".join(
            f"{self._amount(term, left[term])} of {self._name(term)}"
            for term in _PUSH + _COUPLING
            if left[term] > negligible[term]
        )
        return (f"the channels cannot null every side effect. Left over: up to {listed}.",) if listed else ()

    def _secular_curvatures(self) -> tuple[Array, Array]:
        """What a volt on each electrode adds to the secular curvature, and what is there at 0 V."""
        per_volt = self.ion.charge_to_mass * self.calibration.curvature
        stray = self.ion.charge_to_mass * self.calibration.stray_curvature
        if (rf := self.calibration.rf) is None:
            return per_volt, stray
        drive = rf.stiffness(self.ion), rf.angular_frequency
        rf_alone = secular_curvature(np.zeros((3, 3)), *drive)
        return secular_curvature(per_volt, *drive) - rf_alone, secular_curvature(stray, *drive)

    def _terms(self, gradient: Array, secular: Array) -> Array:
        return np.concatenate([self.ion.charge_to_mass * gradient, secular[..., *self._entries]], axis=-1)

    def _require_reachable(self, target: Array) -> None:
        if unknown := self.calibration.unknown:
            raise UnreachableError(
                f"the calibration does not say what the electrodes do to the term {', '.join(unknown)} "
                "of the potential, so the trap cannot be set. Import a table with all eight multipoles or, "
                "if you know that these voltages make none of it, import it with --missing-are-zero."
            )
        scaled = self._shortfall * self._scales / self._scales[:, None]
        if np.abs(scaled).max() < 1e-9 or not len(target):
            return
        size = np.abs(target[:, _IN_PLANE]).max() or np.abs(self._idle[_IN_PLANE]).max()
        allowed = self._allowed(size)
        change = target - self._idle
        # A stray that no channel can null is not the target's fault: `warnings` reports it.
        caused = np.abs(change[:, _IN_PLANE] @ self._shortfall[:, _IN_PLANE].T).max(axis=0)
        missed = np.minimum(caused, np.abs(change @ self._shortfall.T).max(axis=0))
        if np.any(missed > allowed):
            raise UnreachableError(self._missing(missed, allowed))
        unmade = np.abs(target[:, _PUSH] @ self._shortfall[np.ix_(_PUSH, _PUSH)].T).max(axis=0)
        if unmade.max() > SLIGHT_ASYMMETRY * np.abs(target[:, _PUSH]).max():
            term = int(unmade.argmax())
            raise UnreachableError(
                f"the channels cannot make the {self._name(term)} that moves the ion: "
                f"{self._amount(term, unmade[term])} is missing. Give opposite electrodes their own channels."
            )

    def _allowed(self, size: float) -> Array:
        """What may be left of each term, beside a target curvature of that `size`."""
        allowed = np.full(8, SLIGHT_ASYMMETRY * size)
        allowed[_IN_PLANE] = _EXACT * size
        allowed[_PUSH] *= self._scales[:3].max() / self._scales[3:].max()
        return allowed

    def _missing(self, missed: Array, allowed: Array) -> str:
        """In words, the term that is missed by most, and the part of the target that it is tied to."""
        share = missed / allowed
        term = 3 + int(share[_IN_PLANE].argmax()) if share[_IN_PLANE].max() > 1 else int(share.argmax())
        first, second = ("xyz"[axis] for axis in self.plane)
        parts = {
            f"in-plane trace ({first}² + {second}² curvature)": (1, 0, 1),
            f"in-plane anisotropy ({first}² − {second}² curvature)": (1, 0, -1),
            f"in-plane {first}{second} curvature": (0, 1, 0),
        }
        tied = max(parts, key=lambda part: abs(self._shortfall[term, _IN_PLANE] @ parts[part]))
        amount = self._amount(term, missed[term])
        if term in _IN_PLANE:
            fault = f": the {self._name(term)} is missed by {amount}"
        else:
            fault = f" without a {self._name(term)} of {amount}"
        return (
            f"the electrodes cannot make the {tied}{fault}. It takes another electrode (for the trace, one "
            "under the ion), or separate channels for electrodes that share one."
        )

    def _name(self, term: int) -> str:
        if term in _PUSH:
            return f"field along {'xyz'[term]}"
        axes = "".join(sorted("xyz"[entries[term - 3]] for entries in self._entries))
        return f"{axes} curvature" if term in _IN_PLANE else f"{axes} coupling to the third axis"

    def _amount(self, term: int, value: float) -> str:
        if term in _PUSH:
            return f"{value / abs(self.ion.charge_to_mass):.3g} V/m"
        return f"(2π × {np.sqrt(value) / (2e3 * np.pi):.4g} kHz)²"


def _target(curvature: Array, push: Array | None) -> Array:
    curvature = np.asarray(curvature, dtype=float)
    if curvature.shape[-2:] != (2, 2):
        raise CalibrationError(f"The target curvature must have the shape (n, 2, 2), not {curvature.shape}.")
    target = np.zeros((*curvature.shape[:-2], 8))
    target[..., _IN_PLANE] = curvature[..., [0, 0, 1], [0, 1, 1]]
    if push is not None:
        target[..., _PUSH] = push
    if not np.isfinite(target).all():
        raise CalibrationError("The target holds a value that is not a finite number.")
    return target
