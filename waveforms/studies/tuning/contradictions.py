"""Readings that no rig could give together, and which of them to set aside."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from waveforms.arrays import Array
from waveforms.studies.tuning.belief import Belief

# A round contradicts the earlier ones if it raises χ² by more than `_SURPRISE`, plus `_EACH` for each
# reading. That happens by chance about once in ten thousand rounds.
_SURPRISE, _EACH = 20.0, 2.0
# A reading that is this many σ below zero cannot be a number of quanta.
_NEGATIVE = 5.0
# Above this many quanta, the Coulomb force mixes a crystal's modes.
_FAR_SWING = 1e3


def reconciled(before: Belief | None, after: Belief, count: int) -> tuple[Belief, str | None]:
    """`after` has a round of `count` probes more than `before`. Returns what to believe, and any fault."""
    quanta, sigma = after.readings
    if (negative := quanta < -_NEGATIVE * sigma).any():
        probe, mode = np.argwhere(negative)[0]
        kept, more = reconciled(before, _without(after, negative), count)
        return kept, (
            f"probe {probe + count - len(quanta) + 1} has {quanta[probe, mode]:.3g} quanta in mode "
            f"{mode + 1}, far below zero. Such readings are set aside.{f' Also, {more}' if more else ''}"
        )
    earlier = (
        np.array([posterior.misfit for posterior in before.posteriors])
        if before
        else np.zeros(len(after.blocks))
    )
    read = np.isfinite(quanta[-count:]).sum(axis=0)
    allowed = earlier + _SURPRISE + _EACH * np.array([read[modes].sum() for modes in after.blocks])
    wrong = [k for k, posterior in enumerate(after.posteriors) if posterior.misfit > allowed[k]]
    if not wrong:
        return after, None
    modes = np.concatenate([after.blocks[k] for k in wrong])
    place = f"the readings of mode{'s' * (len(modes) > 1)} {', '.join(map(str, modes + 1))} contradict"
    far = len(read) > 3 and np.nanmax(quanta) > _FAR_SWING
    hint = " Or the crystal swings too far for kicks to add up: make the move `robust` or slower." * bool(far)
    # An explanation must not spoil the modes that fit already.
    misfits = np.array([posterior.misfit for posterior in after.posteriors])
    allowed = np.minimum(allowed, misfits + 2 * _EACH)
    for belief, cause in _explanations(after, count, modes):
        fits = (belief.posterior(after.blocks[k]).misfit <= allowed[k] for k in wrong)
        if all(fits) and np.all([posterior.misfit for posterior in belief.posteriors] <= allowed):
            return belief, f"{place} {cause}{hint}"
    faulty = (np.arange(len(quanta)) >= len(quanta) - count)[:, None] & np.isin(np.arange(len(read)), modes)
    return _without(after, faulty), (
        f"{place} each other, and are set aside. Check that the rows follow the probes, that the modes are "
        f"slowest first, and that sigma is not too small.{hint}"
    )


def _explanations(belief: Belief, count: int, modes: np.ndarray) -> Iterator[tuple[Belief, str]]:
    """Those that give up the fewest readings come first."""
    quanta = belief.readings[0]
    probes, columns = np.arange(len(quanta))[:, None], np.arange(quanta.shape[1])
    latest = probes >= len(quanta) - count
    for pair in combinations(columns[belief.measured], 2):
        if np.isin(pair, modes).any() and len({belief.plan.groups[k] for k in pair}) == 2:
            swapped = belief.readings.copy()
            swapped[..., pair] = swapped[..., pair[::-1]]
            for rows, when in ((latest, "this round"), (probes >= 0, "all rounds"))[: 1 + (not latest.all())]:
                yield (
                    replace(belief, readings=np.where(rows, swapped, belief.readings)),
                    f"the model unless columns {pair[0] + 1} and {pair[1] + 1} are swapped in {when}, "
                    "so they are taken that way. List the modes slowest first.",
                )
    sizes = np.nan_to_num(quanta[-count:, modes]).sum(axis=1)
    for probe in np.argsort(-np.abs(sizes - np.median(sizes))):
        yield (
            _without(belief, probes == len(quanta) - count + probe),
            f"the others in probe {probe + 1}, which is set aside. The ion may have been lost or hot.",
        )
    if not latest.all():
        yield (
            _without(belief, ~latest & np.isin(columns, modes)),
            "the earlier rounds, which are set aside. The rig may have drifted, or sigma is too small.",
        )


def _without(belief: Belief, dropped: Array | np.ndarray) -> Belief:
    return replace(belief, readings=np.where(dropped, np.nan, belief.readings))
